//! What the clients have seen, and whether a single server could have shown it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::time::Duration;

use slotwise_tests::Value;
use todc_utils::{Action, Specification, WGLChecker};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Done,
    /// The error has said that it was not run.
    NotRun,
    Unknown,
}

/// A read, a write, or both at once. No value is written twice.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub register: usize,
    pub read: Option<usize>,
    pub written: Option<usize>,
    pub fate: Fate,
    pub began: Duration,
    pub ended: Duration,
}

/// A client's values ascend.
#[derive(Clone, Copy, Debug)]
pub struct Append {
    pub client: usize,
    pub list: usize,
    pub value: usize,
    pub fate: Fate,
}

#[derive(Default)]
pub struct History {
    pub accesses: Vec<Access>,
    pub appends: Vec<Append>,
    /// The sum of all accounts, in each snapshot.
    pub totals: Vec<(Duration, i64)>,
    /// As they are at the end.
    pub lists: Vec<Vec<usize>>,
    fates: Vec<Fate>,
    /// Errors that docs/proxy.md, docs/replication.md and docs/transactions.md do not provide for.
    surprises: Vec<String>,
}

struct Register;

impl Specification for Register {
    type State = usize;
    type Operation = Access;

    fn init() -> usize {
        0
    }

    fn apply(access: &Access, value: &usize) -> (bool, usize) {
        (access.read.is_none_or(|read| read == *value), access.written.unwrap_or(*value))
    }
}

impl History {
    pub fn merge(mut self, other: Self) -> Self {
        self.accesses.extend(other.accesses);
        self.appends.extend(other.appends);
        self.totals.extend(other.totals);
        self.fates.extend(other.fates);
        self.surprises.extend(other.surprises);
        self
    }

    /// What a reply, or its absence, says about a request.
    pub fn judge(&mut self, reply: Option<&Value>) -> Fate {
        let error = reply.filter(|reply| reply.is_error()).map(Value::to_string);
        let says = |marks: &[&str]| {
            marks.iter().any(|mark| error.as_ref().is_some_and(|error| error.contains(mark)))
        };
        let fate = match reply {
            Some(reply) if !reply.is_error() => Fate::Done,
            _ if says(&["was not run", "-EXECABORT", "Not enough good replicas"]) => Fate::NotRun,
            _ => Fate::Unknown,
        };
        if fate == Fate::Unknown
            && !says(&["outcome of the write is unknown", "may not last", "has been committed, but"])
        {
            self.surprises.extend(error);
        }
        self.fates.push(fate);
        fate
    }

    /// Unless the settings make writes `durable`, some may be missing.
    pub fn violations(&self, is_durable: bool) -> Vec<String> {
        let mut found: Vec<_> = self.surprises.iter().map(|error| format!("a client got {error}")).collect();
        let mut registers = BTreeMap::<_, Vec<_>>::new();
        self.accesses
            .iter()
            .filter(|access| access.fate != Fate::NotRun)
            .for_each(|access| registers.entry(access.register).or_default().push(*access));
        found.extend(registers.into_values().filter_map(|accesses| check_register(accesses, is_durable)));
        for (list, values) in self.lists.iter().enumerate() {
            found.extend(
                check_list(self.appends.iter().filter(|append| append.list == list), values, is_durable)
                    .map(|fault| format!("list {list} {fault}")),
            );
        }
        found.extend(
            self.totals
                .iter()
                .find(|(_, total)| is_durable && *total != 0)
                .map(|(at, total)| format!("at {at:.1?} the total is off by {total}")),
        );
        found
    }
}

fn check_register(mut accesses: Vec<Access>, is_durable: bool) -> Option<String> {
    let seen: HashSet<_> = accesses.iter().filter_map(|access| access.read).collect();
    let written: HashSet<_> = accesses.iter().filter_map(|access| access.written).chain([0]).collect();
    if let Some(value) = seen.difference(&written).next() {
        return Some(format!(
            "register {} has held {value}, which was never written to it",
            accesses[0].register
        ));
    }
    // A write in doubt may take effect at any later time. If nobody has seen it, that may as well be never.
    accesses.retain(|access| {
        access.fate == Fate::Done || access.written.is_some_and(|value| seen.contains(&value))
    });
    accesses.sort_by_key(|access| access.began);
    let events = accesses.iter().enumerate().flat_map(|(id, access)| {
        let ended = if access.fate == Fate::Done { access.ended } else { Duration::MAX };
        [(access.began, (id, Action::Call(*access))), (ended, (id, Action::Response(*access)))]
    });
    let mut events: Vec<_> = events.collect();
    events.sort_by_key(|(time, _)| *time);
    let history = todc_utils::History::from_actions(events.into_iter().map(|(_, event)| event).collect());
    let line = |Access { read, written, fate, began, ended, .. }: &Access| {
        format!("\n  {began:.3?} to {ended:.3?}: read {read:?}, wrote {written:?}, {fate:?}")
    };
    (is_durable && !WGLChecker::<Register>::is_linearizable(history)).then(|| {
        format!(
            "register {} is not linearizable:{}",
            accesses[0].register,
            accesses.iter().map(line).collect::<String>()
        )
    })
}

fn check_list<'a>(
    appends: impl Iterator<Item = &'a Append>,
    values: &[usize],
    is_durable: bool,
) -> Option<String> {
    let (mut unseen, mut latest): (HashMap<_, _>, _) =
        (appends.map(|append| (append.value, append)).collect(), HashMap::new());
    for value in values {
        match unseen.remove(value) {
            None => return Some(format!("has {value} twice, or from nowhere")),
            Some(Append { fate: Fate::NotRun, .. }) => {
                return Some(format!("has {value}, which was said not to have been run"));
            }
            Some(Append { fate: Fate::Done, client, .. })
                if latest.insert(client, value).is_some_and(|before| before > value) =>
            {
                return Some(format!("has client {client}'s {value} out of order"));
            }
            Some(_) => {}
        }
    }
    unseen
        .into_values()
        .find(|append| is_durable && append.fate == Fate::Done)
        .map(|append| format!("has lost {append:?}"))
}

impl fmt::Display for History {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [done, not_run, unknown] = [Fate::Done, Fate::NotRun, Fate::Unknown]
            .map(|fate| self.fates.iter().filter(|other| **other == fate).count());
        write!(
            formatter,
            "{done} requests done, {not_run} not run, {unknown} in doubt, {} audits",
            self.totals.len()
        )
    }
}
