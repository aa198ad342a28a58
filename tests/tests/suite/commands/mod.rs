//! What the differential test cannot see: waiting, limits, and exchanging data with peers.

mod bitmap;
mod collections;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod pubsub;
mod scripting;
mod server;
mod set;
mod sorted_set;
mod stream;
