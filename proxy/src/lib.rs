//! A proxy that makes a cluster look like one server.
