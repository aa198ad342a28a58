//! Subscribing and publishing.

use slotwise_common::command::{Command, Group};
use slotwise_common::glob;
use slotwise_common::resp::Protocol;

use super::prelude::*;
use crate::pubsub::TopicKind::{self, Channel, Pattern, ShardChannel};
use crate::request::Context;

pub(super) const HANDLERS: Handlers = &[
    ("psubscribe", |call| subscribe(call, Pattern)),
    ("publish", |call| publish(call, false)),
    ("pubsub|channels", |call| list_channels(call, Channel)),
    ("pubsub|numpat", |call| call.reply.count(call.node.broker.topic_count(Pattern))),
    ("pubsub|numsub", |call| count_subscribers(call, Channel)),
    ("pubsub|shardchannels", |call| list_channels(call, ShardChannel)),
    ("pubsub|shardnumsub", |call| count_subscribers(call, ShardChannel)),
    ("punsubscribe", |call| unsubscribe(call, Pattern)),
    ("spublish", |call| publish(call, true)),
    ("ssubscribe", ssubscribe),
    ("subscribe", |call| subscribe(call, Channel)),
    ("sunsubscribe", |call| unsubscribe(call, ShardChannel)),
    ("unsubscribe", |call| unsubscribe(call, Channel)),
];

/// Whether the command is answered by pushed confirmations, not by a reply.
pub(super) fn changes_subscriptions(command: &Command) -> bool {
    command.group == Group::PubSub && command.name.ends_with("subscribe")
}

fn subscribe(call: &mut Call, kind: TopicKind) -> Outcome {
    let mut delivery = Ok(());
    for name in call.args {
        call.node.broker.subscribe(kind, name, &call.session.client);
        delivery = call.reply.encode(|out, _| call.session.confirm_subscribed(kind, name, out));
    }
    delivery
}

fn ssubscribe(call: &mut Call) -> Outcome {
    if call.context != Context::Client {
        return Err("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client".into());
    }
    // If the slot has been away, word of that must not cancel the new subscription.
    call.deliver_letters()?;
    subscribe(call, ShardChannel)
}

fn unsubscribe(call: &mut Call, kind: TopicKind) -> Outcome {
    let named = |call: &Call| -> Vec<Vec<u8>> {
        match call.args {
            [] => call.session.topics(kind).cloned().collect(),
            names => names.iter().map(|name| name.to_vec()).collect(),
        }
    };
    named(call).iter().for_each(|name| call.node.broker.unsubscribe(kind, name, &call.session.client));
    // No message may follow the confirmation. The letters may themselves end some subscriptions.
    let mut delivery = if call.context == Context::Client { call.deliver_letters() } else { Ok(()) };
    let names = named(call);
    for name in names.iter().map(|name| Some(&name[..])).chain(names.is_empty().then_some(None)) {
        delivery = call.reply.encode(|out, _| call.session.confirm_unsubscribed(kind, name, out));
    }
    // After EXEC's reply, a RESP2 client that no longer listens would take a message for its next reply.
    if call.context != Context::Client
        && call.session.protocol == Protocol::Resp2
        && !call.session.is_listening()
    {
        let _ = call.session.client.mailbox.take();
    }
    delivery
}

fn publish(call: &mut Call, sharded: bool) -> Outcome {
    let [channel, message] = call.args()?;
    // Within a transaction or a script, the earlier commands' notifications come first.
    call.node.broker.notify(&mut call.db.events, call.settings);
    let receivers =
        call.node.broker.publish(sharded, channel, message, &call.settings.client_output_buffer_limit);
    call.node.cluster.publish(sharded, channel, message);
    call.reply.count(receivers)
}

fn list_channels(call: &mut Call, kind: TopicKind) -> Outcome {
    let pattern = call.optional_arg()?;
    let mut names = call.node.broker.names(kind);
    names.retain(|name| pattern.is_none_or(|pattern| glob::matches(pattern, name)));
    call.reply.bulks(names)
}

fn count_subscribers(call: &mut Call, kind: TopicKind) -> Outcome {
    call.reply.array(call.args.len() * 2)?;
    call.args.iter().try_for_each(|name| {
        call.reply.bulk(name)?;
        call.reply.count(call.node.broker.subscriber_count(kind, name))
    })
}
