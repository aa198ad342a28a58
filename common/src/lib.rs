//! What the node and the proxy share.

pub mod slot;
