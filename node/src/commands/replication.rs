//! The commands of replicas, and those that ask about them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_common::number::parse_u64;
use slotwise_common::resp::encode;
use slotwise_common::text::excerpt;

use super::prelude::*;
use crate::journal::{HistoryId, Offset};
use crate::node::Node;
use crate::replication::{Feed, LinkState};
use crate::request::{Context, Suspension};

const NO_REPLICAOF: Error = Error::fixed("ERR REPLICAOF not allowed in cluster mode.");
const MAX_HOST_BYTES: usize = 255;

pub(super) const HANDLERS: Handlers = &[
    ("failover", |_| {
        Err("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.".into())
    }),
    ("psync", psync),
    ("replconf", replconf),
    ("replicaof", |_| Err(NO_REPLICAOF)),
    ("role", role),
    ("slaveof", |_| Err(NO_REPLICAOF)),
    ("sync", |call| feed(call, None, true)),
    ("wait", wait),
    ("waitaof", waitaof),
];

fn role(call: &mut Call) -> Outcome {
    let (node, reply) = (call.node, &mut call.reply);
    let offset = node.journal.offset() as i64;
    if node.journal.is_relaying() {
        let primary = node.cluster.upstream().and_then(|upstream| upstream.address);
        let state = node.replication.link_status(node).state;
        reply.array(5)?;
        reply.bulk("slave")?;
        reply.bulk(primary.as_ref().map_or("", |address| &address.host))?;
        reply.count(primary.map_or(0, |address| address.port.into()))?;
        reply.bulk(state.name())?;
        return reply.integer(if state == LinkState::Up { offset } else { -1 });
    }
    let online: Vec<_> =
        node.replication.replicas.list().iter().filter(|replica| replica.is_online).cloned().collect();
    reply.array(3)?;
    reply.bulk("master")?;
    reply.integer(offset)?;
    reply.array(online.len())?;
    online.into_iter().try_for_each(|replica| {
        reply.bulks([replica.address.host, replica.address.port.to_string(), replica.acked.to_string()])
    })
}

fn replconf(call: &mut Call) -> Outcome {
    let (pairs, []) = call.args.as_chunks() else { return Err(Error::SYNTAX) };
    let introduction = call.session.introduction.get_or_insert_default();
    for [option, value] in pairs {
        match str::from_utf8(&option.to_ascii_lowercase()).unwrap_or_default() {
            "listening-port" => introduction.port = parse::integer_in(value, 0..=65535)? as u16,
            "ip-address" => {
                let is_host = value.len() <= MAX_HOST_BYTES
                    && value.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte));
                let host = is_host.then(|| String::from_utf8_lossy(value).into_owned());
                introduction.host =
                    Some(host.ok_or("ERR REPLCONF ip-address is neither an address nor a host name")?);
            }
            "capa" => {
                introduction.reads_to_mark |= value.is("eof");
                introduction.follows_renames |= value.is("psync2");
            }
            "version" => {
                let major = value.split(|byte| *byte == b'.').next().and_then(parse_u64);
                introduction.major_version =
                    major.ok_or_else(|| format!("ERR Unrecognized version format: {}", excerpt(value)))?;
            }
            "rdb-only" => introduction.wants_snapshot_only = parse::integer_in(value, 0..=1)? == 1,
            // Valkey's replicas name themselves, which tells nothing that the bus does not.
            "set-cluster-node-id" => {}
            // These only mean something on a replication link, and have no reply.
            "ack" | "getack" if call.context == Context::Client => return Ok(()),
            _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", excerpt(option)).into()),
        }
    }
    call.reply.ok()
}

fn psync(call: &mut Call) -> Outcome {
    let ([history, next], options) = call.leading()?;
    let held = Offset::try_from(parse::integer(next)?.saturating_sub(1)).ok();
    if !options.0.is_empty() {
        return Err("ERR PSYNC FAILOVER can't be sent to a node of a cluster.".into());
    }
    feed(call, HistoryId::parse(history).zip(held), false)
}

fn feed(call: &mut Call, held: Option<(HistoryId, Offset)>, is_mute: bool) -> Outcome {
    let node = call.node;
    if !node.cluster.view(&mut call.db.locks).may_feed_replicas() {
        return Err("NOMASTERLINK Can't SYNC while this node's data may not be the latest".into());
    }
    let introduction = call.session.introduction.take().map(|boxed| *boxed).unwrap_or_default();
    let resumed = held.and_then(|(history, offset)| Feed::resume(node, &introduction, history, offset));
    node.replication.refused_partial_syncs.fetch_add((held.is_some() && resumed.is_none()).into(), Relaxed);
    let feed = resumed.map_or_else(|| Feed::begin(node, introduction, is_mute, &mut call.db.locks), Ok);
    call.suspend(Suspension::Feeding(Box::new(feed.map_err(|error| format!("ERR {error}"))?)))
}

/// A timeout in milliseconds, of which 0 is none.
fn patience(call: &Call, arg: &[u8]) -> Result<Duration, Error> {
    let patience = parse::timeout_in_millis(arg, call.db.now)?;
    Ok(if patience.is_zero() { Duration::MAX } else { patience })
}

/// Where the client's last write ends. Since then the node may have been a replica, with lower offsets.
fn written(call: &Call) -> Offset {
    call.session.written.min(call.node.journal.offset())
}

/// Replies with what `tally` writes, once that returns true or time is up.
fn reply_when(
    call: &mut Call,
    patience: Duration,
    tally: impl Fn(&Node, &mut Vec<u8>) -> bool + 'static,
) -> Outcome {
    let (node, mut reply) = (call.node, Vec::new());
    if tally(node, &mut reply) || call.context != Context::Client {
        return call.reply.encode(|out, _| out.extend(reply));
    }
    node.journal.request_acks(node.journal.offset());
    node.log.hasten();
    call.suspend(Suspension::Awaiting(Box::pin(async move {
        let (mut replicas, mut log) = (node.replication.replicas.watch(), node.log.watch());
        let reached = async {
            while !tally(node, &mut Vec::new()) && !node.journal.is_relaying() {
                tokio::select! {
                    _ = replicas.changed() => {}
                    _ = log.changed() => {}
                }
            }
        };
        let _ = tokio::time::timeout(patience, reached).await;
        encode::frame(|out| _ = tally(node, out))
    })))
}

fn wait(call: &mut Call) -> Outcome {
    if call.node.journal.is_relaying() {
        return Err("ERR WAIT cannot be used with replica instances.".into());
    }
    let (wanted, patience, offset) =
        (parse::integer(call.args[0])?, patience(call, call.args[1])?, written(call));
    reply_when(call, patience, move |node, out| {
        let count = node.replication.replicas.count(|replica| replica.has(offset)) as i64;
        encode::integer(out, count);
        count >= wanted
    })
}

fn waitaof(call: &mut Call) -> Outcome {
    let [local, replicas, timeout] = call.args()?;
    let wants_local = parse::integer_in(local, 0..=1)? == 1;
    let wanted = parse::at_least(replicas, 0, "ERR value is out of range, must be positive")?;
    let (patience, offset) = (patience(call, timeout)?, written(call));
    if call.node.journal.is_relaying() {
        return Err("ERR WAITAOF cannot be used with replica instances.".into());
    } else if wants_local && !call.node.settings.load().appendonly {
        return Err("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.".into());
    } else if wants_local {
        call.node.log.request_sync(call.node.journal.offset());
    }
    reply_when(call, patience, move |node, out| {
        let is_synced = Some(node.log.progress()).is_some_and(|log| log.is_on && log.synced >= offset);
        let count =
            node.replication.replicas.count(|replica| replica.synced.is_some_and(|synced| synced >= offset));
        encode::array(out, 2);
        encode::integer(out, is_synced.into());
        encode::integer(out, count as i64);
        (is_synced || !wants_local || !node.settings.load().appendonly) && count >= wanted
    })
}
