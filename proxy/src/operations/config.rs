//! CONFIG GET, CONFIG SET and SELECT, which are about what all nodes have in common.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::number::parse_i64;
use slotwise_common::resp::{Element, elements, encode};
use slotwise_common::settings::CREDENTIALS;
use slotwise_common::text::excerpt;

use super::fan_out::{Scope, choose};
use super::{Answer, Task};
use crate::backend::{Dialect, Fault};
use crate::client::refusal;
use crate::routing::Fan;
use crate::worker::Outbound;

/// Settings whose names start like this are about one node's place in the cluster or the proxy's way to it.
const NODE_SETTINGS: &[&str] = &[
    "cluster-",
    "port",
    "bind",
    "dir",
    "tls-",
    "protected-mode",
    "proto-max-",
    "maxclients",
    "maxmemory-clients",
    "timeout",
    "client-query-buffer-limit",
    "client-output-buffer-limit",
];

/// Each setting that any node has, with the first node's value.
pub(super) async fn get(task: &Task<'_>) -> Answer {
    let answers =
        task.worker.ask_all(Scope::HealthyShards, task.dialect.plain(), &Outbound::new(task.request)).await?;
    let (port, mut settings) =
        (task.worker.shared.settings.port.to_string(), std::collections::BTreeMap::new());
    for reply in answers.iter().flatten() {
        let texts: Vec<_> = elements(reply).filter_map(Element::text_of).collect();
        for &[name, value] in texts.as_chunks().0 {
            settings.entry(name).or_insert(match name {
                b"cluster-enabled" => b"no",
                b"port" => port.as_bytes(),
                _ if CREDENTIALS.iter().any(|secret| secret.as_bytes() == name) => b"",
                _ => value,
            });
        }
    }
    let reply = encode::frame(|out| {
        encode::map(out, task.dialect.protocol, settings.len());
        settings.iter().flat_map(|(name, value)| [name, value]).for_each(|text| encode::bulk(out, text));
    });
    choose(answers, Fan::AnySucceeds).map(|_| reply)
}

pub(super) async fn set(task: &Task<'_>) -> Answer {
    let mut names = task.request[2..].iter().step_by(2).map(|name| excerpt(name).to_lowercase());
    if let Some(name) =
        names.find(|name| NODE_SETTINGS.iter().chain(&CREDENTIALS).any(|start| name.starts_with(start)))
    {
        return Err(refusal(
            &format!("config set {name}"),
            "it could cut the proxy off from the nodes, or them from each other",
        ));
    }
    let mut nodes =
        [task.worker.nodes(Scope::Shards).await?, task.worker.nodes(Scope::HealthyNodes).await?].concat();
    nodes.sort();
    nodes.dedup();
    choose(task.worker.ask_each(&nodes, task.dialect, &Outbound::new(task.request)).await, Fan::AllSucceed)
}

/// Opens the links for the database, which shows whether the nodes have it.
pub(super) async fn select(task: &Task<'_>) -> Answer {
    let number = parse_i64(task.request[1]).ok_or("ERR value is not an integer or out of range")?;
    let db = u16::try_from(number).map_err(|_| "ERR DB index is out of range")?;
    let (nodes, ping) = (task.worker.nodes(Scope::HealthyShards).await?, Outbound::new(&["PING"]));
    let replies = futures_util::future::join_all(
        nodes.iter().map(|node| task.worker.ask(node, Dialect { db, ..task.dialect }, &ping)),
    )
    .await;
    for (node, reply) in nodes.iter().zip(&replies) {
        match reply {
            // Every server stops there by default, so there is nothing to explain.
            Err(Fault::Refused(error)) if db >= 16 && error.contains("out of range") => {
                return Err(error.clone());
            }
            Err(Fault::Refused(error)) => {
                return Err(format!("ERR node {node} has no database {db}; it says: {error}"));
            }
            _ => {}
        }
    }
    if replies.iter().all(Result::is_ok) {
        task.worker.shared.highest_db.fetch_max(db.into(), Relaxed);
    }
    task.with_client(|client, _| client.session.dialect.db = db);
    Ok(encode::OK.to_vec())
}
