//! The command table: one declarative entry per command. Dispatch, arity checks, key extraction,
//! COMMAND, ACL categories and the proxy's routing all read it.

mod describe;
mod entry;
mod keys;
mod table;

mod acl;
mod bitmap;
mod cluster;
mod connection;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod pubsub;
mod scripting;
mod server;
mod set;
mod sort;
mod sorted_set;
mod spanning;
mod split;
mod stream;
mod string;
mod transaction;

pub use describe::answer_command;
pub use entry::fits_arity;
pub use entry::{Acl, Command, CommandId, Flags, Group};
pub use keys::{CrossSlot, KeyFlags, KeyRun};
pub use split::{Merge, Split};
pub use table::{CommandTable, Unrunnable, table};

/// What a family's file needs to write its entries.
mod prelude {
    pub(super) use super::entry::flag_names::*;
    pub(super) use super::entry::{Acl, Command};
    pub(super) use super::keys::flag_names::*;
    pub(super) use super::keys::{KeyRun, KeyRuns, Keys};
}

/// Every family, with the group that its commands belong to.
fn families() -> impl IntoIterator<Item = (Group, Vec<Command>)> {
    [
        (Group::Bitmap, bitmap::entries()),
        (Group::Cluster, cluster::entries()),
        (Group::Connection, connection::entries()),
        (Group::Generic, generic::entries()),
        (Group::Generic, sort::entries()),
        (Group::Geo, geo::entries()),
        (Group::Hash, hash::entries()),
        (Group::HyperLogLog, hyperloglog::entries()),
        (Group::List, list::entries()),
        (Group::PubSub, pubsub::entries()),
        (Group::Scripting, scripting::entries()),
        (Group::Server, acl::entries()),
        (Group::Server, server::entries()),
        (Group::Set, set::entries()),
        (Group::SortedSet, sorted_set::entries()),
        (Group::Stream, stream::entries()),
        (Group::String, string::entries()),
        (Group::Transactions, transaction::entries()),
        (Group::Transactions, spanning::entries()),
    ]
}
