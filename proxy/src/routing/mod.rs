//! What has to be known about a request to send it to the right place.

mod foreign;
mod handling;
#[cfg(test)]
mod manual;
mod programs;

pub(crate) use foreign::{ForeignCommand, ForeignCommands};
pub(crate) use handling::{Fan, Handling, Local, Operation, Verb, handlings};
pub(crate) use programs::{Program, ScriptCache};
use slotwise_common::command::{Command, Flags, Group, table};
use slotwise_common::resp::{Args, ReplyScanner, split_request};
use slotwise_common::slot::Slot;

pub(crate) use slotwise_common::command::{Merge, Split};

pub(crate) const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot; \
    give keys that are used together the same {hash tag}";

bitflags::bitflags! {
    /// What the pipeline has to mind about a request.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Traits: u8 {
        /// It must never run twice.
        const WRITE = 1;
        /// A node may refuse it and accept the request behind it, so none is sent behind it.
        const BARRIER = 1 << 1;
        /// It can be done key by key.
        const DIVISIBLE = 1 << 2;
        /// It calls a script or a function by name.
        const PROGRAM = 1 << 3;
        /// Its reply is a count of subscribers.
        const PUBLISH = 1 << 4;
        /// Its reply is a part of the client's.
        const PART = 1 << 5;
        /// A replica may answer it, if `read-from` says so.
        const TOLERATES_LAG = 1 << 6;
 /// A Slotwise node runs it even where it has sent the request ahead of it elsewhere, so it only follows its like.
 const SCRIPT = 1 << 7;
    }
}

impl Traits {
    /// What follows from the command alone.
    pub(crate) fn of(command: &Command) -> Self {
        let runs_code = command.group == Group::Scripting && !command.flags.contains(Flags::READONLY);
        let publishes = matches!(command.name, "publish" | "spublish");
        let mut traits = Self::empty();
        traits.set(Self::WRITE, command.flags.contains(Flags::WRITE) || runs_code || publishes);
        // In a migrating slot it gets TRYAGAIN although it has one key.
        traits.set(Self::BARRIER, command.name == "move");
        traits.set(Self::DIVISIBLE, Merge::of(command).is_some());
        traits.set(Self::PROGRAM, matches!(command.name, "evalsha" | "evalsha_ro" | "fcall" | "fcall_ro"));
        traits.set(Self::PUBLISH, publishes);
        traits.set(Self::SCRIPT, command.group == Group::Scripting);
        traits
    }
}

/// Where a request goes and what it is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Plan {
    /// Without one, it goes to the anchor.
    pub(crate) slot: Option<Slot>,
    pub(crate) traits: Traits,
}

impl Plan {
    /// `None` if the keys are in several slots.
    pub(crate) fn for_keys<'a>(mut keys: impl Iterator<Item = &'a [u8]>, traits: Traits) -> Option<Self> {
        let mut plan = Self { slot: keys.next().map(Slot::of_key), traits };
        for key in keys {
            plan.traits |= Traits::BARRIER;
            if plan.slot != Some(Slot::of_key(key)) {
                return None;
            }
        }
        Some(plan)
    }

    /// For a request that the proxy makes up itself, with keys in one slot.
    pub(crate) fn for_request(args: &[&[u8]]) -> Self {
        let plan = table()
            .resolve(args)
            .ok()
            .and_then(|command| Self::for_keys(command.key_args(args), Traits::of(command)));
        plan.unwrap_or_default()
    }
}

/// The requests in `frames`: one, or a whole transaction.
pub(crate) fn requests(mut frames: &[u8]) -> impl Iterator<Item = Args<'_>> {
    std::iter::from_fn(move || {
        let len = ReplyScanner::default().scan(frames).ok()??;
        frames.split_off(..len).map(split_request)
    })
}

/// Every key and shard channel that `frames` name.
pub(crate) fn keys_of<'a>(frames: &'a [u8], foreign: &ForeignCommands) -> Vec<&'a [u8]> {
    let keys = |args: Args<'a>| match table().resolve(&args) {
        Ok(command) => command.key_args(&args).collect(),
        // Where keys cannot be told, any argument may be one.
        Err(_) => {
            foreign.find(&args).and_then(|command| command.keys(&args)).unwrap_or_else(|| args[1..].to_vec())
        }
    };
    requests(frames).flat_map(keys).collect()
}

/// A BY or GET pattern by which SORT reads further keys of its own slot.
pub(crate) fn sort_pattern<'a>(command: &Command, args: &[&'a [u8]]) -> Option<&'a [u8]> {
    command
        .sort_patterns(args)
        .into_iter()
        .find(|pattern| pattern.contains(&b'*') && Slot::of_pattern(pattern) == Some(Slot::of_key(args[1])))
}

/// Whether it is a SORT with a pattern that leads out of its key's slot.
pub(crate) fn sorts_across_slots(command: &Command, args: &[&[u8]]) -> bool {
    command
        .sort_patterns(args)
        .into_iter()
        .any(|pattern| Slot::of_pattern(pattern) != Some(Slot::of_key(args[1])))
}
