//! The commands that subscribe and publish.

use super::prelude::*;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("psubscribe", -2, PUBSUB | NOSCRIPT | LOADING | STALE)
            .doc("2.0.0", "Listens to the channels that match patterns."),
        Command::new("publish", 3, PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE)
            .doc("2.0.0", "Sends a message to a channel's subscribers on every node."),
        Command::container("pubsub").doc("2.8.0", "Inspects subscriptions."),
        Command::new("pubsub|channels", -2, PUBSUB | LOADING | STALE)
            .doc("2.8.0", "Lists the channels that have subscribers, optionally by pattern."),
        Command::new("pubsub|numpat", 2, PUBSUB | LOADING | STALE)
            .doc("2.8.0", "Counts the patterns that have subscribers."),
        Command::new("pubsub|numsub", -2, PUBSUB | LOADING | STALE)
            .doc("2.8.0", "Counts the subscribers of channels."),
        Command::new("pubsub|shardchannels", -2, PUBSUB | LOADING | STALE)
            .doc("7.0.0", "Lists the shard channels that have subscribers, optionally by pattern."),
        Command::new("pubsub|shardnumsub", -2, PUBSUB | LOADING | STALE)
            .doc("7.0.0", "Counts the subscribers of shard channels."),
        Command::new("pubsub|help", 2, LOADING | STALE).doc("6.2.0", "Lists these subcommands."),
        Command::new("punsubscribe", -1, PUBSUB | NOSCRIPT | LOADING | STALE)
            .doc("2.0.0", "Stops listening to some patterns, or to all."),
        Command::new("spublish", 3, PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE)
            .keys(Keys::at(1), NOT_KEY)
            .doc("7.0.0", "Sends a message to a shard channel's subscribers."),
        Command::new("ssubscribe", -2, PUBSUB | NOSCRIPT | LOADING | STALE)
            .keys(Keys::from(1), NOT_KEY)
            .doc("7.0.0", "Listens to shard channels."),
        Command::new("subscribe", -2, PUBSUB | NOSCRIPT | LOADING | STALE)
            .doc("2.0.0", "Listens to channels."),
        Command::new("sunsubscribe", -1, PUBSUB | NOSCRIPT | LOADING | STALE)
            .keys(Keys::from(1), NOT_KEY)
            .doc("7.0.0", "Stops listening to some shard channels, or to all."),
        Command::new("unsubscribe", -1, PUBSUB | NOSCRIPT | LOADING | STALE)
            .doc("2.0.0", "Stops listening to some channels, or to all."),
    ]
}
