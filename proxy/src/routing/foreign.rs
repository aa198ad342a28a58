//! Commands that the table lacks and a node has: those of newer servers and of modules.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::RwLock;
use slotwise_common::resp::{Element, elements};

use super::Traits;

/// What a node's COMMAND INFO says about a command.
#[derive(Clone, Debug)]
pub(crate) struct ForeignCommand {
    pub(crate) name: String,
    arity: i64,
    flags: Vec<String>,
    /// The first key, the last and the step.
    range: [i64; 3],
    subcommands: Vec<Arc<Self>>,
}

impl ForeignCommand {
    /// Reads one element of COMMAND INFO's reply.
    pub(crate) fn parse(info: &[u8]) -> Option<Self> {
        let subcommands = elements(info).nth(9).into_iter().flat_map(elements).filter_map(Self::parse_alone);
        Some(Self { subcommands: subcommands.map(Arc::new).collect(), ..Self::parse_alone(info)? })
    }

    fn parse_alone(info: &[u8]) -> Option<Self> {
        let text = |frame| Element::text_of(frame).map(|text| String::from_utf8_lossy(text).to_lowercase());
        let [name, arity, flags, first, last, step, ..] = elements(info).collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Self {
            name: text(name)?,
            arity: Element::integer_of(arity)?,
            flags: elements(flags).filter_map(text).collect(),
            range: [Element::integer_of(first)?, Element::integer_of(last)?, Element::integer_of(step)?],
            subcommands: Vec::new(),
        })
    }

    pub(crate) fn has_flag(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    pub(crate) fn accepts(&self, count: usize) -> bool {
        slotwise_common::command::fits_arity(self.arity, count)
    }

    pub(crate) fn traits(&self) -> Traits {
        if self.has_flag("readonly") { Traits::empty() } else { Traits::WRITE }
    }

    /// Whether a request with keys can go on a shared link like any other.
    pub(crate) fn is_ordinary(&self) -> bool {
        !["admin", "blocking", "pubsub"].iter().any(|flag| self.has_flag(flag))
    }

    /// `None` when only the node can tell.
    pub(crate) fn keys<'a>(&self, args: &[&'a [u8]]) -> Option<Vec<&'a [u8]>> {
        if self.has_flag("movablekeys") {
            return None;
        }
        let [first @ (1..), last, step @ (1..)] = self.range else { return Some(Vec::new()) };
        let last = if last < 0 { args.len() as i64 + last } else { last };
        let up_to_last = args.iter().take(usize::try_from(last).map_or(0, |last| last + 1));
        Some(up_to_last.skip(first as usize).step_by(step as usize).copied().collect())
    }
}

/// Those that clients have used so far. Only names that a node knows get in, which bounds it.
#[derive(Default)]
pub(crate) struct ForeignCommands(RwLock<HashMap<Vec<u8>, Arc<ForeignCommand>>>);

impl ForeignCommands {
    pub(crate) fn learn(&self, command: ForeignCommand) {
        self.0.write().insert(command.name.clone().into_bytes(), Arc::new(command));
    }

    /// The command or subcommand that a request names.
    pub(crate) fn find(&self, args: &[&[u8]]) -> Option<Arc<ForeignCommand>> {
        let command = Arc::clone(self.0.read().get(&args.first()?.to_ascii_lowercase())?);
        let Some(name) = args.get(1).filter(|_| !command.subcommands.is_empty()) else {
            return Some(command);
        };
        let is_named = |subcommand: &&Arc<ForeignCommand>| {
            subcommand.name.split_once('|').is_some_and(|(_, own)| name.eq_ignore_ascii_case(own.as_bytes()))
        };
        command.subcommands.iter().find(is_named).cloned()
    }
}
