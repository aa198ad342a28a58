//! One node's share of a transaction: its slots, and what is to be done to them.

use slotwise_common::resp::{Element, Protocol, encode};
use slotwise_common::slot::Slot;

use super::runner::Runner;
use super::setback::Setback;
use crate::request::routing::Step;
use crate::spanning::{Item, ItemKind};
use crate::store::{Custody, Db, EventClass, UnixMillis};

/// Of the encoded items.
const MAX_AGENDA_BYTES: usize = 1 << 30;

pub(super) struct Share {
    /// In ascending order.
    pub(super) slots: Vec<Slot>,
    /// It stands still for the whole transaction.
    pub(super) now: UnixMillis,
    pub(super) protocol: Protocol,
    /// That of the journal when the slots were locked.
    pub(super) era: u64,
    pub(super) agenda: Vec<Item>,
    pub(super) agenda_bytes: usize,
}

impl Share {
    /// Locks `slots`, if this node may still change them.
    fn open(&self, runner: &Runner, slots: &[Slot]) -> Result<Db, Setback> {
        let mut db = runner.db(self.now);
        if slots.len() > 1 {
            db.locks.widen();
        }
        slots.iter().for_each(|slot| _ = db.locks.slot(*slot));
        let is_in_force =
            runner.node.journal.era() == self.era && runner.node.keyspace.is_in(Custody::Primary);
        is_in_force.then_some(db).ok_or_else(|| Setback::passing("a node has failed over"))
    }

    pub(super) fn open_all(&self, runner: &Runner) -> Result<Db, Setback> {
        self.open(runner, &self.slots)
    }

    /// Has `work` look at the keyspace, in one of the share's slots.
    pub(super) fn look<R>(
        &self,
        runner: &mut Runner,
        slot: Slot,
        work: impl FnOnce(&mut Runner, &mut Db) -> R,
    ) -> Result<R, Setback> {
        self.slots.binary_search(&slot).map_err(|_| Setback::malformed())?;
        let mut db = self.open(runner, &[slot])?;
        let result = work(runner, &mut db);
        runner.conclude(&mut db);
        Ok(result)
    }

    /// Whether a command stays within the share, and can run without waiting.
    pub(super) fn check(&self, step: &Step) -> Result<(), Setback> {
        let fits = match step.command.slot(step.request) {
            Ok(Some(slot)) => {
                self.slots.binary_search(&slot).is_ok() && step.can_span() && !step.runs_script()
            }
            _ => step.is_sweeping() && self.slots.len() == Slot::COUNT,
        };
        fits.then_some(()).ok_or_else(Setback::malformed)
    }

    pub(super) fn make_room_for(&mut self, items: &[Item]) -> Result<(), Setback> {
        self.agenda_bytes += items.iter().map(|item| item.frame.len()).sum::<usize>();
        if self.agenda_bytes > MAX_AGENDA_BYTES {
            return Err(Setback::Refused(
                "ERR the transaction has more than 1 GB of changes for one node".to_owned(),
            ));
        }
        Ok(())
    }

    /// Runs the agenda, and gives the array of its replies.
    pub(super) fn run(&mut self, runner: &mut Runner, db: &mut Db) -> Vec<u8> {
        let mut out = Vec::new();
        encode::array(
            &mut out,
            self.agenda.iter().filter(|item| matches!(item.kind, ItemKind::Run | ItemKind::Reply)).count(),
        );
        for item in std::mem::take(&mut self.agenda) {
            let words = item.words();
            // After a recovery the slot may have moved on, with these changes already made.
            let step = |db: &mut Db| {
                let step = Step::resolve(item.db, &words).ok()?;
                step.command
                    .slot(&words)
                    .ok()?
                    .is_none_or(|slot| db.locks.slot(slot).serving().is_local())
                    .then_some(step)
            };
            match item.kind {
                ItemKind::Run => match step(db) {
                    Some(step) => out.extend(runner.run(db, step, self.protocol)),
                    None => encode::error(
                        &mut out,
                        "ERR the key's slot was taken from its node during the transaction",
                    ),
                },
                ItemKind::Apply => {
                    let recorded = std::mem::replace(&mut db.recorded_events, EventClass::empty());
                    let reply = step(db).map(|step| runner.apply(db, step, self.protocol));
                    db.recorded_events = recorded;
                    if let Some(error) =
                        reply.as_deref().filter(|reply| reply.starts_with(b"-")).and_then(Element::text_of)
                    {
                        tracing::warn!(error = ?String::from_utf8_lossy(error), "a transaction's effect failed; was its key flushed?");
                    }
                }
                ItemKind::Event => {
                    db.events.extend(item.event().filter(|event| db.recorded_events.intersects(event.class)))
                }
                ItemKind::Reply => out.extend_from_slice(words[0]),
            }
        }
        out
    }
}
