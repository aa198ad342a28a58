//! The CLIENT commands that look at or act on other connections.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotwise_common::number::parse_i64;
use slotwise_common::text::excerpt;

use super::prelude::*;
use crate::clients::{Class, Client, Dismissal, Modes, Paused};
use crate::request::parse::Options;
use crate::store::Wake;

pub(super) const HANDLERS: Handlers = &[
    ("client|info", info),
    ("client|kill", kill),
    ("client|list", list),
    ("client|pause", pause),
    ("client|unblock", unblock),
    ("client|unpause", unpause),
];

/// One of the conditions of CLIENT LIST and CLIENT KILL, all of which a client has to meet.
enum Filter<'a> {
    /// Sorted.
    Ids(Vec<u64>),
    /// `None` is the link to a primary.
    Type(Option<Class>),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    User(&'a [u8]),
}

impl Filter<'_> {
    /// Reads the filters that both commands have.
    fn parse(option: &[u8], options: &mut Options) -> Result<Self, Error> {
        if option.is("id") {
            return Self::parse_ids(options);
        }
        match options.value()? {
            _ if !option.is("type") => Err(Error::SYNTAX),
            name if name.is("master") || name.is("primary") => Ok(Self::Type(None)),
            name => match Class::named(name) {
                None => Err(format!("ERR Unknown client type '{}'", excerpt(name)).into()),
                class => Ok(Self::Type(class)),
            },
        }
    }

    fn parse_ids(options: &mut Options) -> Result<Self, Error> {
        let mut ids = Vec::new();
        while let Some(id) = options.0.first().and_then(|arg| parse_i64(arg)) {
            ids.push(
                u64::try_from(id)
                    .ok()
                    .filter(|id| *id > 0)
                    .ok_or("ERR client-id should be greater than 0")?,
            );
            options.next();
        }
        ids.sort_unstable();
        if ids.is_empty() { Err(Error::SYNTAX) } else { Ok(Self::Ids(ids)) }
    }

    fn accepts(&self, client: &Client) -> bool {
        match self {
            Self::Ids(ids) => ids.binary_search(&client.id).is_ok(),
            Self::Type(class) => *class == (!client.modes().contains(Modes::PRIMARY)).then(|| client.class()),
            Self::User(name) => client.identity.lock().user().as_bytes() == *name,
            Self::Address(address) => client.address_texts()[0].as_bytes() == *address,
            Self::LocalAddress(address) => client.address_texts()[1].as_bytes() == *address,
        }
    }
}

/// The clients that meet every filter, with the caller's own state brought up to date.
fn select(call: &Call, filters: &[Filter]) -> Vec<Arc<Client>> {
    call.session.report(Instant::now(), Some(call.command));
    let mut clients = call.node.clients.all();
    clients.retain(|client| filters.iter().all(|filter| filter.accepts(client)));
    clients
}

fn info(call: &mut Call) -> Outcome {
    let now = Instant::now();
    call.session.report(now, Some(call.command));
    call.reply.verbatim(call.session.client.describe(now))
}

fn list(call: &mut Call) -> Outcome {
    let (mut options, mut filters) = (Options(call.args), Vec::new());
    while let Some(option) = options.next() {
        filters.push(Filter::parse(option, &mut options)?);
    }
    let (clients, now) = (select(call, &filters), Instant::now());
    call.reply.verbatim(clients.iter().map(|client| client.describe(now)).collect::<String>())
}

fn kill(call: &mut Call) -> Outcome {
    if let [address] = call.args {
        return match kill_matching(call, &[Filter::Address(address)], false) {
            0 => Err("ERR No such client".into()),
            _ => call.reply.ok(),
        };
    }
    let (mut options, mut filters, mut spares_caller) = (Options(call.args), Vec::new(), true);
    while let Some(option) = options.next() {
        match option {
            _ if option.is("addr") => filters.push(Filter::Address(options.value()?)),
            _ if option.is("laddr") => filters.push(Filter::LocalAddress(options.value()?)),
            _ if option.is("skipme") => {
                spares_caller = super::connection::either(options.value()?, "yes", "no")?
            }
            _ if option.is("user") => match options.value()? {
                user if call.node.security.users.get(user).is_some() => filters.push(Filter::User(user)),
                user => return Err(format!("ERR No such user '{}'", excerpt(user)).into()),
            },
            _ => filters.push(Filter::parse(option, &mut options)?),
        }
    }
    let killed = kill_matching(call, &filters, spares_caller);
    call.reply.count(killed)
}

fn kill_matching(call: &mut Call, filters: &[Filter], spares_caller: bool) -> usize {
    let mut killed = 0;
    for client in select(call, filters) {
        if client.id == call.session.client.id {
            call.session.closing |= !spares_caller;
            killed += usize::from(!spares_caller);
        } else if call.node.clients.remove(&client) {
            client.mailbox.dismiss(Dismissal::Killed);
            // Its thread may take a moment to close it, and nothing may be popped for it meanwhile.
            client.unblock(&mut call.db.locks, Wake::Retry);
            killed += 1;
        }
    }
    killed
}

fn unblock(call: &mut Call) -> Outcome {
    let wake = match call.args.get(1) {
        Some(reason) if reason.is("error") => Wake::Failed("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
        Some(reason) if !reason.is("timeout") => {
            return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into());
        }
        _ => Wake::TimedOut,
    };
    let client = call.node.clients.find(parse::integer(call.args[0])?.cast_unsigned());
    call.reply.flag(client.is_some_and(|client| client.unblock(&mut call.db.locks, wake)))
}

fn pause(call: &mut Call) -> Outcome {
    let paused = match call.args.get(1) {
        Some(mode) if mode.is("write") => Paused::Writes,
        Some(mode) if !mode.is("all") => return Err("ERR CLIENT PAUSE mode must be WRITE or ALL".into()),
        _ => Paused::All,
    };
    let millis = parse_i64(call.args[0]).ok_or("ERR timeout is not an integer or out of range")?;
    millis.checked_add(call.db.now).ok_or("ERR timeout is out of range")?;
    let duration = Duration::from_millis(millis.try_into().map_err(|_| "ERR timeout is negative")?);
    call.node.pause.begin(paused, duration);
    // Other workers may be in the middle of a write; OK says that there are none.
    call.hold_reply_until(call.node.clients.running_commands_ended());
    call.reply.ok()
}

fn unpause(call: &mut Call) -> Outcome {
    call.node.pause.lift();
    call.reply.ok()
}
