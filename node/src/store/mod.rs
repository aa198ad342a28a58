//! The keyspace and the value types. Nothing here knows sockets or cluster logic.

mod access;
mod capture;
mod database;
mod db;
mod effects;
mod entry;
mod event;
mod eviction;
mod hold;
mod keyspace;
mod line;
mod observers;
mod overhead;
mod passage;
mod reclaim;
mod serving;
mod sharable;
mod slot_data;
mod sweep;
pub(crate) mod table;
pub(crate) mod types;
mod value;

pub(crate) use access::{Tracking, idle_millis};
pub(crate) use capture::Snapshot;
pub(crate) use database::DbIndex;
pub(crate) use db::{Activity, Db, ReadyKey, WrongType};
pub(crate) use effects::{Audience, Effects};
pub(crate) use entry::Entry;
pub(crate) use event::{Event, EventClass};
pub(crate) use eviction::{EvictionPolicy, Evictor};
pub(crate) use hold::Hold;
pub(crate) use keyspace::{Custody, Keyspace, Locks};
pub(crate) use line::{Standing, Turn};
pub(crate) use observers::{Flight, Waiter, Wake, WatchFlag};
pub(crate) use overhead::{Overhead, overhead_bytes};
pub(crate) use passage::{Barrier, Gate, PIECE_BYTES, Stage, read_place, write_change, write_place};
pub(crate) use reclaim::pending_frees;
pub(crate) use serving::Serving;
pub(crate) use value::{Collection, Typed, Value};

/// Milliseconds since the Unix epoch.
pub(crate) type UnixMillis = i64;

pub(crate) fn unix_millis() -> UnixMillis {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as i64)
}
