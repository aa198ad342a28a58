//! What a user has been refused, and the log of that.

use std::collections::VecDeque;

use crate::clock::unix_millis;
use crate::number::DoubleText;
use crate::resp::{Protocol, encode};
use crate::text::excerpt;

const MAX_ENTRIES: usize = 128;
/// The same denial within this time counts towards the same entry.
const GROUPING_MILLIS: i64 = 60_000;

/// Of several selectors' reasons, the last here is the one to tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    Command,
    Key,
    Channel,
    Password,
}

/// Where the command was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    TopLevel,
    /// Queued, or checked again at EXEC.
    Transaction,
    Script,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    /// `None` for an error that is not worth a place in the log, whose text is `object`.
    reason: Option<Reason>,
    user: String,
    object: String,
}

impl From<&str> for Denial {
    fn from(error: &str) -> Self {
        Self { reason: None, user: String::new(), object: error.to_owned() }
    }
}

impl Denial {
    pub(super) fn new(reason: Reason, user: &[u8], object: &[u8]) -> Self {
        Self { reason: Some(reason), user: excerpt(user).into(), object: excerpt(object).into() }
    }

    /// Only an administrator is told which key or channel it was.
    pub(super) fn explain(&self, names_object: bool) -> String {
        let Self { reason, user, object } = self;
        let kind = if *reason == Some(Reason::Key) { "key" } else { "channel" };
        match reason {
            None => object.clone(),
            Some(Reason::Password) => {
                "WRONGPASS invalid username-password pair or user is disabled.".to_owned()
            }
            Some(Reason::Command) => format!("User {user} has no permissions to run the '{object}' command"),
            Some(_) if names_object => {
                format!("User {user} has no permissions to access the '{object}' {kind}")
            }
            Some(_) => format!("No permissions to access a {kind}"),
        }
    }

    pub(super) fn reply(&self, place: Place) -> String {
        match (self.reason, place) {
            (None | Some(Reason::Password), _) => self.explain(false),
            (_, Place::Script) => format!("ERR ACL failure in script: {}", self.explain(false)),
            _ => format!("NOPERM {}", self.explain(false)),
        }
    }
}

struct Entry {
    denial: Denial,
    place: Place,
    client: String,
    id: i64,
    count: i64,
    created: i64,
    updated: i64,
}

/// The newest first.
#[derive(Default)]
pub(super) struct Log {
    entries: VecDeque<Entry>,
    next_id: i64,
    pub(super) total: u64,
}

impl Log {
    pub(super) fn record(&mut self, denial: Denial, place: Place, client: String) {
        if denial.reason.is_none() {
            return;
        }
        let now = unix_millis();
        let same = self.entries.iter().position(|entry| {
            entry.denial == denial && entry.place == place && now - entry.created < GROUPING_MILLIS
        });
        let entry = same.and_then(|same| self.entries.remove(same)).unwrap_or_else(|| {
            self.next_id += 1;
            Entry {
                denial,
                place,
                client: String::new(),
                id: self.next_id - 1,
                count: 0,
                created: now,
                updated: now,
            }
        });
        self.entries.push_front(Entry { client, count: entry.count + 1, updated: now, ..entry });
        self.entries.truncate(MAX_ENTRIES);
        self.total += 1;
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    pub(super) fn write(&self, most: usize, protocol: Protocol, out: &mut Vec<u8>) {
        encode::array(out, self.entries.len().min(most));
        for Entry { denial, place, client, id, count, created, updated } in self.entries.iter().take(most) {
            let reason =
                ["command", "key", "channel", "auth"][denial.reason.map_or(0, |reason| reason as usize)];
            let context = ["toplevel", "multi", "lua"][*place as usize];
            encode::map(out, protocol, 10);
            encode::bulk(out, "count");
            encode::integer(out, *count);
            for text in [
                "reason",
                reason,
                "context",
                context,
                "object",
                &denial.object,
                "username",
                &denial.user,
                "age-seconds",
            ] {
                encode::bulk(out, text);
            }
            let age = DoubleText::new((unix_millis() - created) as f64 / 1000.0);
            if protocol == Protocol::Resp3 {
                encode::line(out, b',', &age)
            } else {
                encode::bulk(out, &*age)
            }
            ["client-info", client.trim_end()].iter().for_each(|text| encode::bulk(out, text));
            for (name, number) in
                [("entry-id", id), ("timestamp-created", created), ("timestamp-last-updated", updated)]
            {
                encode::bulk(out, name);
                encode::integer(out, *number);
            }
        }
    }
}
