//! How the proxy deals with each command of the table. Most follow from their keys and flags.

use std::sync::LazyLock;

use slotwise_common::command::{Command, Flags, Group, table};

use super::Traits;
use crate::pubsub::TopicKind;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Handling {
    /// Its only key is the first argument, and there is nothing else to it.
    Simple(Traits),
    /// Sent to the owner of its keys, or to the anchor if it has none.
    Forwarded(Traits),
    Local(Local),
    Transaction(Verb),
    /// It waits for the client's earlier requests, runs as a task, and holds back the later ones.
    Alone(Operation),
    Refused(&'static str),
}

/// Answered by the proxy on the spot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Local {
    Auth,
    ClientGetName,
    ClientId,
    ClientInfo,
    ClientSetInfo,
    ClientSetName,
    Echo,
    Hello,
    Help,
    Ping,
    PubSub,
    Quit,
    Reset,
    Role,
    Select,
    Unsubscribe(TopicKind),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Multi,
    Exec,
    Discard,
    Unwatch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Acl,
    Blocking,
    ClientKill,
    ClientList,
    ClientUnblock,
    ConfigGet,
    ConfigSet,
    DbSize,
    /// A transaction that needs a connection of its own.
    Exec,
    FanOut(Fan),
    Flush,
    /// A command that the table does not know.
    Foreign,
    Info,
    Keys,
    Kill,
    RandomKey,
    /// A script that its node has to hold to the permissions of the proxy's user.
    RestrictedScript,
    Scan,
    ScriptExists,
    /// A database that the nodes are not yet known to have.
    Select,
    /// SORT with patterns that name further keys.
    Sort,
    /// A command whose keys are in several slots.
    Span,
    Subscribe(TopicKind),
    Wait,
    Watch,
}

/// Which reply stands for all shards'.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fan {
    /// The first error, if there is one.
    AllSucceed,
    /// The first success, if there is one.
    AnySucceeds,
    /// A node that joined later may not have every function yet.
    Longest,
    /// The least number. Like `AllSucceed`, but a shard that is down is an error.
    Least,
}

impl Handling {
    /// Whether it is about the server rather than keys, so that a transaction can leave it to the proxy.
    pub(crate) fn is_aside(self) -> bool {
        use {Local::*, Operation::*};
        matches!(
            self,
            Self::Local(
                ClientGetName | ClientId | ClientInfo | ClientSetInfo | ClientSetName | Help | PubSub | Role
            ) | Self::Alone(
                Acl | ClientList | ConfigGet | ConfigSet | FanOut(_) | Info | Scan | ScriptExists | Wait
            )
        )
    }
}

/// What a standalone server says, and what clients that probe for a cluster expect.
const NO_CLUSTER: &str = "ERR This instance has cluster support disabled";

/// By command id.
pub(crate) fn handlings() -> &'static [Handling] {
    static HANDLINGS: LazyLock<Vec<Handling>> =
        LazyLock::new(|| table().all().iter().map(handling).collect());
    &HANDLINGS
}

fn handling(command: &Command) -> Handling {
    use Handling::{Alone, Refused, Transaction};
    let local = Handling::Local;
    match command.name {
        "auth" => local(Local::Auth),
        "client|getname" => local(Local::ClientGetName),
        "client|id" => local(Local::ClientId),
        "client|info" => local(Local::ClientInfo),
        "client|setinfo" => local(Local::ClientSetInfo),
        "client|setname" => local(Local::ClientSetName),
        "echo" => local(Local::Echo),
        "hello" => local(Local::Hello),
        "ping" => local(Local::Ping),
        "quit" => local(Local::Quit),
        "reset" => local(Local::Reset),
        "role" => local(Local::Role),
        "select" => local(Local::Select),

        "multi" => Transaction(Verb::Multi),
        "exec" => Transaction(Verb::Exec),
        "discard" => Transaction(Verb::Discard),
        "unwatch" => Transaction(Verb::Unwatch),
        "watch" => Alone(Operation::Watch),

        "subscribe" => Alone(Operation::Subscribe(TopicKind::Channel)),
        "psubscribe" => Alone(Operation::Subscribe(TopicKind::Pattern)),
        "ssubscribe" => Alone(Operation::Subscribe(TopicKind::ShardChannel)),
        "unsubscribe" => local(Local::Unsubscribe(TopicKind::Channel)),
        "punsubscribe" => local(Local::Unsubscribe(TopicKind::Pattern)),
        "sunsubscribe" => local(Local::Unsubscribe(TopicKind::ShardChannel)),

        "client|kill" => Alone(Operation::ClientKill),
        "client|list" => Alone(Operation::ClientList),
        "client|unblock" => Alone(Operation::ClientUnblock),
        "config|get" => Alone(Operation::ConfigGet),
        "config|set" => Alone(Operation::ConfigSet),
        "dbsize" => Alone(Operation::DbSize),
        "flushall" | "flushdb" => Alone(Operation::Flush),
        "info" => Alone(Operation::Info),
        "keys" => Alone(Operation::Keys),
        "randomkey" => Alone(Operation::RandomKey),
        "scan" => Alone(Operation::Scan),
        "wait" | "waitaof" => Alone(Operation::Wait),
        "save" | "bgsave" | "bgrewriteaof" | "lastsave" => Alone(Operation::FanOut(Fan::Least)),
        "script|exists" => Alone(Operation::ScriptExists),
        "script|kill" | "function|kill" => Alone(Operation::Kill),
        "config|resetstat" | "script|load" | "script|flush" | "function|load" | "function|flush"
        | "function|restore" => Alone(Operation::FanOut(Fan::AllSucceed)),
        "function|delete" | "script|show" => Alone(Operation::FanOut(Fan::AnySucceeds)),
        "function|list" | "function|dump" | "function|stats" => Alone(Operation::FanOut(Fan::Longest)),

        "asking" | "readonly" | "readwrite" => Refused(NO_CLUSTER),
        name if name.starts_with("cluster") => Refused(NO_CLUSTER),
        name if name.ends_with("|help") => local(Local::Help),
        "acl|restrict" => Refused("it is what the proxy itself tells nodes"),
        name if name.starts_with("span") => Refused("it is what the proxy and nodes say to each other"),
        name if name.starts_with("acl|") => Alone(Operation::Acl),
        name if name.starts_with("pubsub") => local(Local::PubSub),
        "migrate" | "restore-asking" => Refused("it would move keys behind the cluster's back"),
        "swapdb" => Refused("a cluster cannot swap databases"),
        "monitor" => Refused("it would take over a connection that other clients share"),
        name if name.starts_with("client") => {
            Refused("it would change a connection that other clients share")
        }
        name if command.flags.contains(Flags::ADMIN)
            || name.starts_with("memory") && !command.takes_keys() =>
        {
            Refused("it is about one node; send it to that node")
        }

        _ if command.flags.contains(Flags::BLOCKING) => Alone(Operation::Blocking),
        _ => {
            let mut traits = Traits::of(command);
            // A cursor is only good on its own node, and the others are about the primary's own state.
            let is_bound = command.name.ends_with("scan")
                || command.name.starts_with("object")
                || command.name == "touch";
            let is_read = command.flags.contains(Flags::READONLY) && command.group != Group::Scripting;
            traits.set(Traits::TOLERATES_LAG, is_read && !is_bound);
            let is_simple = command.has_one_leading_key() && !traits.contains(Traits::PUBLISH);
            if is_simple { Handling::Simple(traits) } else { Handling::Forwarded(traits) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A new command without keys has to be given its handling on purpose.
    #[test]
    fn no_keyless_command_is_forwarded_by_accident() {
        for (command, handling) in table().all().iter().zip(handlings()) {
            if matches!(handling, Handling::Forwarded(_))
                && !command.takes_keys()
                && command.subcommands.is_empty()
            {
                assert!(
                    command.name.starts_with("command") || ["time", "publish"].contains(&command.name),
                    "{}",
                    command.name
                );
            }
        }
    }
}
