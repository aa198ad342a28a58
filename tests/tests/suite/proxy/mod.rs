//! The proxy, in front of real nodes of each kind and of scripted ones.

pub mod rig;
mod scripted;

mod blocking;
mod handshake;
mod keyspace;
mod libraries;
mod limits;
mod order;
mod programs;
mod pubsub;
mod replicas;
pub mod reshard;
mod routing;
mod sickness;
mod transactions;
