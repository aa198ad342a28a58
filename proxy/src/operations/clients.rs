//! CLIENT LIST, KILL and UNBLOCK, which are about this proxy's clients on all its workers.

use slotwise_common::number::parse_i64;
use slotwise_common::resp::encode;
use slotwise_common::text::{Keyword, excerpt};

use super::{Answer, Task, integer};
use crate::client::{Client, Interruption, Peer};
use crate::worker::Core;

const SYNTAX: &str = "ERR syntax error";

/// One of the conditions that a client has to meet.
#[derive(Clone)]
enum Filter {
    Ids(Vec<i64>),
    NotId(u64),
    /// The client's own address, or with 1 the proxy's.
    Address(usize, Vec<u8>),
    Subscriber(bool),
    OlderThan(i64),
    User(Vec<u8>),
    Nobody,
}

impl Filter {
    fn admits(&self, client: &Client) -> bool {
        let (Peer::Socket { addresses, .. }, session) = (&client.peer, &client.session) else { return false };
        match self {
            Self::Ids(ids) => ids.contains(&session.id.cast_signed()),
            Self::NotId(id) => *id != session.id,
            Self::Address(side, address) => addresses[*side].to_string().as_bytes() == address,
            Self::Subscriber(is_subscriber) => session.is_subscriber() == *is_subscriber,
            Self::OlderThan(seconds) => session.opened.elapsed().as_secs().cast_signed() >= *seconds,
            Self::User(name) => session.identity.user().as_bytes() == name,
            Self::Nobody => false,
        }
    }

    fn parse(task: &Task<'_>, mut args: &[&[u8]], mut skips_self: bool) -> Result<Vec<Self>, String> {
        let mut filters = Vec::new();
        while let [name, value, rest @ ..] = args {
            args = rest;
            match &name.to_ascii_lowercase()[..] {
                b"id" => {
                    let first = parse_i64(value)
                        .filter(|id| *id > 0)
                        .ok_or("ERR client-id should be greater than 0")?;
                    let more: Vec<_> = rest.iter().map_while(|id| parse_i64(id)).collect();
                    args = &rest[more.len()..];
                    filters.push(Self::Ids([vec![first], more].concat()));
                }
                b"addr" => filters.push(Self::Address(0, value.to_vec())),
                b"laddr" => filters.push(Self::Address(1, value.to_vec())),
                b"maxage" => filters.push(Self::OlderThan(
                    parse_i64(value).ok_or("ERR maxage is not an integer or out of range")?,
                )),
                b"type" if value.is("normal") || value.is("pubsub") => {
                    filters.push(Self::Subscriber(value.is("pubsub")))
                }
                b"type" if ["master", "primary", "replica", "slave"].iter().any(|kind| value.is(kind)) => {
                    filters.push(Self::Nobody)
                }
                b"type" => return Err(format!("ERR Unknown client type '{}'", excerpt(value))),
                b"user" if task.worker.shared.users.get(value).is_some() => {
                    filters.push(Self::User(value.to_vec()))
                }
                b"user" => return Err(format!("ERR No such user '{}'", excerpt(value))),
                b"skipme" if value.is("yes") || value.is("no") => skips_self = value.is("yes"),
                _ => return Err(SYNTAX.to_owned()),
            }
        }
        filters.extend(skips_self.then_some(Self::NotId(own_id(task))));
        if args.is_empty() { Ok(filters) } else { Err(SYNTAX.to_owned()) }
    }
}

fn admitted(filters: &[Filter], client: &Client) -> bool {
    matches!(client.peer, Peer::Socket { .. }) && filters.iter().all(|filter| filter.admits(client))
}

fn own_id(task: &Task<'_>) -> u64 {
    task.with_client(|client, _| client.session.id)
}

pub(super) async fn list(task: &Task<'_>) -> Answer {
    let filters = Filter::parse(task, &task.request[2..], false)?;
    let describe = move |core: &mut Core| -> Vec<_> {
        let clients =
            core.clients.iter().map(|(_, client)| client).filter(|client| admitted(&filters, client));
        clients.filter_map(|client| Some((client.session.id, client.describe(&core.context)?))).collect()
    };
    let mut lines = task.worker.on_all_workers(describe).await.concat();
    lines.sort();
    let text: String = lines.into_iter().map(|(_, line)| line).collect();
    Ok(encode::frame(|out| encode::verbatim(out, task.dialect.protocol, text)))
}

pub(super) async fn kill(task: &Task<'_>) -> Answer {
    let filters = match task.request[2..] {
        [address] => vec![Filter::Address(0, address.to_vec())],
        ref args => Filter::parse(task, args, true)?,
    };
    match (close(task, move |client| admitted(&filters, client)).await, task.request.len()) {
        (0, 3) => Err("ERR No such client".to_owned()),
        (_, 3) => Ok(encode::OK.to_vec()),
        (killed, _) => integer(killed),
    }
}

/// Returns how many connections have been closed.
pub(super) async fn close(
    task: &Task<'_>,
    is_victim: impl Fn(&Client) -> bool + Clone + Send + 'static,
) -> usize {
    let own_id = own_id(task);
    let close = move |Core { clients, context, .. }: &mut Core| {
        let victims = clients
            .iter_mut()
            .map(|(_, client)| client)
            .filter(|client| admitted(&[], client) && is_victim(client));
        let close_one = |client: &mut Client| {
            if client.session.id == own_id {
                // It still gets this reply.
                client.input.clear();
                client.input_has_ended = true;
            } else {
                client.disconnect();
            }
            client.touch(context);
        };
        victims.map(close_one).count()
    };
    task.worker.on_all_workers(close).await.into_iter().sum()
}

pub(super) async fn unblock(task: &Task<'_>) -> Answer {
    let interruption = match &task.request[3..] {
        [] => Interruption::Timeout,
        [how] if how.is("timeout") => Interruption::Timeout,
        [how] if how.is("error") => Interruption::Error,
        _ => return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".to_owned()),
    };
    let filter =
        Filter::Ids(vec![parse_i64(task.request[2]).ok_or("ERR value is not an integer or out of range")?]);
    let unblock = move |core: &mut Core| {
        let blocked =
            core.clients.iter_mut().filter(|(_, client)| client.blocked.is_some() && filter.admits(client));
        blocked.map(|(_, client)| client.interrupt(interruption)).count()
    };
    integer(task.worker.on_all_workers(unblock).await.into_iter().sum())
}
