//! Sends the same seeded random commands to Slotwise and to Valkey, and compares replies and contents.
//!
//! `DIFFERENTIAL_COMMANDS` and `DIFFERENTIAL_SEED` set the size and the seed of a run, and
//! `DIFFERENTIAL_ONLY` keeps only the families named in it.

mod grammar;
mod run;

mod bitmap;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod scripting;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

use grammar::{Draw, Request};
pub use grammar::{KEY_KINDS, TAGS};
pub use run::{Pair, Run};
use slotwise_common::command::table;
use slotwise_tests::{Kind, Server, Value};

const FAMILIES: &[&Family] = &[
    &bitmap::FAMILY,
    &generic::FAMILY,
    &geo::FAMILY,
    &hash::FAMILY,
    &hyperloglog::FAMILY,
    &list::FAMILY,
    &scripting::FAMILY,
    &set::FAMILY,
    &sort::FAMILY,
    &sorted_set::FAMILY,
    &stream::FAMILY,
    &string::FAMILY,
];

/// Low limits, so that collections keep crossing between their packed and their large form.
pub const PACKING_LIMITS: &str = "--hash-max-listpack-entries 8 --set-max-intset-entries 12 \
    --set-max-listpack-entries 8 --zset-max-listpack-entries 8 --list-max-listpack-size 5 --stream-node-max-entries 5";

/// How to make and check the requests of one family of commands.
struct Family {
    name: &'static str,
    /// Templates in the language of `grammar`.
    templates: &'static [(&'static str, Compare)],
    /// The family's own `$words`.
    words: &'static [(&'static str, Draw)],
    /// For the type that the family stores: its name, and a template that reads all of the key `$`.
    contents: Option<(&'static str, &'static str, Compare)>,
}

/// When two replies count as the same.
#[derive(Clone, Copy)]
enum Compare {
    Exact,
    /// Equal after this, which drops what may rightly differ, such as an order.
    After(fn(&Value) -> Value),
    /// Integers no further apart than this, or anything else that is equal.
    Within(i64),
    /// Sends the request itself, for replies that are random or take several calls.
    Custom(fn(&mut Pair, &Request) -> Result<Value, String>),
}

const UNORDERED: Compare = Compare::After(|reply| reply.sorted(1));

#[test]
#[ignore = "needs valkey-server"]
fn a_node_answers_as_valkey_does() {
    let [ours, theirs] =
        [Kind::Slotwise, Kind::Valkey].map(|kind| Server::owning_all_slots(kind, PACKING_LIMITS));
    let succeeded = Run::from_environment(slotwise_tests::effort(24_000, 60_000))
        .against(Pair { ours: ours.client(), theirs: theirs.client() });
    if std::env::var_os("DIFFERENTIAL_ONLY").is_none() {
        // MIGRATE needs a second server, and shard channels a second client; their own tests have those.
        let data_commands =
            table().all().iter().filter(|command| command.takes_keys() && !command.takes_channels());
        let names = data_commands
            .map(|command| command.name)
            .filter(|name| !["migrate", "object|freq"].contains(name));
        assert_eq!(
            names.filter(|name| !succeeded.contains(name)).collect::<Vec<_>>(),
            [""; 0],
            "these never succeeded"
        );
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn a_node_notifies_as_valkey_does() {
    let flags = format!("{PACKING_LIMITS} --notify-keyspace-events KEAnm");
    let [ours, theirs] = [Kind::Slotwise, Kind::Valkey].map(|kind| Server::owning_all_slots(kind, &flags));
    let connect = || Pair { ours: ours.client(), theirs: theirs.client() };
    let mut listeners = connect();
    listeners.agree(&["PSUBSCRIBE", "*"], Compare::Exact).unwrap();
    Run::from_environment(slotwise_tests::effort(3000, 15_000)).with_listeners(connect(), listeners);
}

#[test]
#[ignore = "needs valkey-server"]
fn the_command_table_matches_valkeys() {
    /// Without the subcommands, which are compared on their own, and the notes on key specifications.
    fn facts(info: &Value) -> Vec<Value> {
        let mut facts = info.items()[0].items()[..9].to_vec();
        let specs = facts[8]
            .items()
            .iter()
            .map(|spec| Value::Aggregate(b'%', spec.items()[spec.items().len() - 6..].to_vec()));
        facts[8] = Value::Aggregate(b'~', specs.collect());
        facts
    }
    let servers = [Kind::Slotwise, Kind::Valkey].map(|kind| Server::node(kind, ""));
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    // MIGRATE cannot run inside a transaction or a script here, and a command without a version is Slotwise's own.
    for command in
        table().all().iter().filter(|command| command.name != "migrate" && !command.since.is_empty())
    {
        let request = format!("HELLO 3\nCOMMAND INFO {}", command.name);
        assert_eq!(facts(&ours.pipeline(&request).items()[1]), facts(&theirs.pipeline(&request).items()[1]));
    }
}
