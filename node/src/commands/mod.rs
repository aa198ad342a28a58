//! The commands, one family to a module, and the executor that runs them.

mod dispatch;
mod executor;
mod waking;

mod bitmap;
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
mod migrate;
mod pubsub;
mod scripting;
mod server;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

pub(crate) use executor::{Executor, Progress};

/// What a family's module needs to write its handlers.
mod prelude {
    pub(super) use slotwise_common::text::Keyword;

    pub(super) use super::dispatch::Handlers;
    pub(super) use crate::request::{Call, Error, Outcome, parse};
    pub(super) use crate::store::EventClass;
}

const FAMILIES: &[dispatch::Handlers] = &[
    bitmap::HANDLERS,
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
    migrate::HANDLERS,
    pubsub::HANDLERS,
    scripting::HANDLERS,
    server::HANDLERS,
    set::HANDLERS,
    sort::HANDLERS,
    sorted_set::HANDLERS,
    stream::HANDLERS,
    string::HANDLERS,
    transaction::HANDLERS,
];
