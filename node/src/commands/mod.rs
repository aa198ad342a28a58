//! The commands, one family to a module, and the executor that runs them.

mod admission;
mod dispatch;
mod executor;
mod intake;
mod permission;
mod replay;
mod room;
mod waking;

mod acl;
mod bitmap;
mod client;
mod cluster;
mod config;
mod connection;
mod counter;
mod dump;
mod expiry;
mod extended_float;
mod geo;
mod hash;
mod hyperloglog;
mod info;
mod key;
mod keyspace;
mod lcs;
mod list;
mod memory;
mod migrate;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod server;
mod set;
mod sort;
mod sorted_set;
mod spanning;
mod stream;
mod string;
mod trace;
mod transaction;

pub(crate) use cluster::parse_slot_change;
pub(crate) use executor::{Executor, Progress};
pub(crate) use intake::Intake;
pub(crate) use replay::Replayer;
pub(crate) use room::Room;
pub(crate) use spanning::{Participant, close_idle_links, recover_transactions};

/// What a family's module needs to write its handlers.
mod prelude {
    pub(super) use slotwise_common::text::Keyword;

    pub(super) use super::dispatch::Handlers;
    pub(super) use crate::request::{Call, Error, Outcome, parse};
    pub(super) use crate::store::EventClass;
}

const FAMILIES: &[dispatch::Handlers] = &[
    acl::HANDLERS,
    bitmap::HANDLERS,
    client::HANDLERS,
    cluster::HANDLERS,
    config::HANDLERS,
    connection::HANDLERS,
    counter::HANDLERS,
    dump::HANDLERS,
    expiry::HANDLERS,
    geo::HANDLERS,
    hash::HANDLERS,
    hyperloglog::HANDLERS,
    info::HANDLERS,
    key::HANDLERS,
    keyspace::HANDLERS,
    lcs::HANDLERS,
    list::HANDLERS,
    memory::HANDLERS,
    migrate::HANDLERS,
    persistence::HANDLERS,
    pubsub::HANDLERS,
    replication::HANDLERS,
    scripting::HANDLERS,
    server::HANDLERS,
    set::HANDLERS,
    sort::HANDLERS,
    sorted_set::HANDLERS,
    spanning::HANDLERS,
    stream::HANDLERS,
    string::HANDLERS,
    trace::HANDLERS,
    transaction::HANDLERS,
];
