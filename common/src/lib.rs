//! What the node and the proxy share. This crate is internal to Slotwise: its items carry no
//! compatibility promise.

pub mod acl;
pub mod address;
pub mod allocator;
pub mod buffer;
pub mod client_identity;
pub mod clock;
pub mod cluster_nodes;
pub mod command;
pub mod control;
pub mod glob;
pub mod info;
pub mod metrics;
pub mod number;
mod pacing;
pub mod process;
pub mod resp;
pub mod settings;
pub mod slot;
pub mod slot_set;
pub mod socket;
pub mod text;
pub mod tls;
pub mod topic;
pub mod usage;
pub mod workers;

/// Slotwise's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The Redis version whose commands Slotwise serves. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.2.4";
