//! A storage node that speaks Redis Cluster.
