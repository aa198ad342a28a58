//! Commands whose results are needed before the commit. They run on private copies of their keys, and leave their
//! effects in the agenda.

use hashbrown::{HashMap, HashSet};
use slotwise_common::glob;
use slotwise_common::resp::{Protocol, encode};
use slotwise_common::slot::Slot;

use super::runner::{Operand, Runner};
use super::sample::{Extent, Sample};
use super::setback::Setback;
use super::share::Share;
use crate::commands::{dispatch, keyspace};
use crate::request::routing::Step;
use crate::request::{Call, Outcome};
use crate::spanning::{Item, ItemKind};
use crate::store::table::Keyed;
use crate::store::{Audience, Db, DbIndex, Entry};

type Name = (DbIndex, Vec<u8>);

impl Operand<'_> {
    fn name(self) -> Name {
        (self.db, self.key.to_vec())
    }
}

#[derive(Default)]
pub(super) struct Rehearsal {
    /// What the keys are after the rehearsed part of the agenda.
    copies: HashMap<Name, Option<Entry>>,
    is_flushed: [bool; DbIndex::COUNT],
    /// The agenda has been rehearsed up to here.
    done: usize,
    /// The keys that the items up to `surveyed` are yet to change.
    pending: HashSet<Name>,
    is_flush_pending: bool,
    surveyed: usize,
}

/// A rehearsal with all that it works on.
pub(super) struct Stage<'a> {
    pub(super) runner: &'a mut Runner,
    pub(super) share: &'a mut Share,
    pub(super) rehearsal: &'a mut Rehearsal,
}

impl Stage<'_> {
    /// Runs a command after all that is on the agenda, and gives its reply.
    pub(super) fn attempt(&mut self, step: Step, protocol: Protocol) -> Result<Vec<u8>, Setback> {
        // Scripts may read a node's keys without having locked them all.
        if step.may_write() || !(step.is_sweeping() || step.command.name == "scan") {
            self.share.check(&step)?;
        }
        let operands: Vec<_> = step.operands().into_iter().map(|(operand, _)| operand).collect();
        self.catch_up(&operands)?;
        let (reply, items) = self.rehearse(step, protocol)?;
        self.share.make_room_for(&items)?;
        let Rehearsal { done, surveyed, .. } = self.rehearsal;
        let count = items.len();
        self.share.agenda.splice(*done..*done, items);
        (*done, *surveyed) = (*done + count, *surveyed + count);
        Ok(reply)
    }

    pub(super) fn sample(
        &mut self,
        operand: Operand,
        extent: Extent,
        named: &[&[u8]],
    ) -> Result<Vec<u8>, Setback> {
        self.catch_up(&[operand])?;
        let write = |entry: Option<&Entry>, runner: &Runner| {
            encode::frame(|out| Sample::write(entry, extent, named, &runner.settings, out))
        };
        match self.rehearsal.copy(operand) {
            Some(copy) => Ok(write(copy, self.runner)),
            None => self.share.look(self.runner, Slot::of_key(operand.key), |runner, db| {
                db.index = operand.db;
                write(db.read_entry(operand.key), runner)
            }),
        }
    }

    /// Gives the reply of a command with one key, and a sample of what the key would be afterwards. Nothing is kept.
    pub(super) fn derive(&mut self, step: Step, extent: Extent) -> Result<Vec<u8>, Setback> {
        self.share.check(&step)?;
        let (operand, _) = *step.operands().first().ok_or_else(Setback::malformed)?;
        self.catch_up(&[operand])?;
        let original = self.copy_of(operand)?;
        let mut bench = self.runner.bench(self.share.now);
        place(&mut bench, operand.db, original);
        let reply = self.runner.run(&mut bench, step, self.share.protocol);
        let result = remove(&mut bench, operand);
        Ok(encode::frame(|out| {
            encode::array(out, 2);
            encode::bulk(out, reply);
            Sample::write(result.as_ref(), extent, &[], &self.runner.settings, out);
        }))
    }

    /// Rehearses the rest of the agenda, if that uses one of these keys. No keys stand for all.
    fn catch_up(&mut self, operands: &[Operand]) -> Result<(), Setback> {
        let Rehearsal { pending, is_flush_pending, surveyed, .. } = self.rehearsal;
        for item in self.share.agenda[*surveyed..]
            .iter()
            .filter(|item| matches!(item.kind, ItemKind::Run | ItemKind::Apply))
        {
            let words = item.words();
            let step = Step::resolve(item.db, &words)?;
            *is_flush_pending |= step.is_sweeping();
            pending.extend(step.operands().into_iter().map(|(operand, _)| operand.name()));
        }
        *surveyed = self.share.agenda.len();
        if !*is_flush_pending
            && !operands.is_empty()
            && !operands.iter().any(|operand| pending.contains(&operand.name()))
        {
            return Ok(());
        }
        for item in self.share.agenda.split_off(self.rehearsal.done) {
            let words = item.words();
            let step = matches!(item.kind, ItemKind::Run | ItemKind::Apply)
                .then(|| Step::resolve(item.db, &words))
                .transpose()?;
            let outcome = step
                .filter(|step| !step.command.takes_channels())
                .map(|step| self.rehearse(step, self.share.protocol))
                .transpose()?;
            drop(words);
            match outcome {
                Some((reply, items)) if item.kind == ItemKind::Run => {
                    self.share.make_room_for(&items)?;
                    self.share.agenda.extend(items.into_iter().chain([Item::new(
                        ItemKind::Reply,
                        item.db,
                        &[&reply],
                    )]));
                }
                _ => self.share.agenda.push(item),
            }
        }
        let rehearsal = &mut *self.rehearsal;
        (rehearsal.done, rehearsal.surveyed, rehearsal.is_flush_pending) =
            (self.share.agenda.len(), self.share.agenda.len(), false);
        rehearsal.pending.clear();
        Ok(())
    }

    fn copy_of(&mut self, operand: Operand) -> Result<Option<Entry>, Setback> {
        match self.rehearsal.copy(operand) {
            Some(copy) => Ok(copy.map(|entry| entry.copied_as(operand.key))),
            None => self.share.look(self.runner, Slot::of_key(operand.key), |_, db| {
                db.within(operand.db, |db| db.shared_copy(operand.key))
            }),
        }
    }

    /// Gives the reply, and the items that have the same effects and events.
    fn rehearse(&mut self, step: Step, protocol: Protocol) -> Result<(Vec<u8>, Vec<Item>), Setback> {
        let operands: HashSet<_> = step.operands().into_iter().map(|(operand, _)| operand).collect();
        let Some(first) = operands.iter().next() else { return Ok(self.sweep(step, protocol)) };
        if !step.may_write() && operands.iter().all(|operand| self.rehearsal.copy(*operand).is_none()) {
            return Ok((
                self.share.look(self.runner, Slot::of_key(first.key), |runner, db| {
                    runner.run(db, step, protocol)
                })?,
                Vec::new(),
            ));
        }
        let mut entries = Vec::new();
        for operand in &operands {
            let copy = self.rehearsal.copies.remove(&operand.name());
            entries.push((operand.db, copy.map_or_else(|| self.copy_of(*operand), Ok)?));
        }
        let mut bench = self.runner.bench(self.share.now);
        entries.into_iter().for_each(|(db, entry)| place(&mut bench, db, entry));
        let reply = self.runner.run(&mut bench, step, protocol);
        self.rehearsal
            .copies
            .extend(operands.iter().map(|operand| (operand.name(), remove(&mut bench, *operand))));
        let effects = bench.effects.requests(Audience::all()).map(|(db, frame)| Item {
            kind: ItemKind::Apply,
            db,
            frame: frame.to_vec(),
        });
        Ok((reply, effects.chain(bench.events.iter().map(Item::announcing)).collect()))
    }

    /// Like `rehearse`, for a command about all keys.
    fn sweep(&mut self, step: Step, protocol: Protocol) -> (Vec<u8>, Vec<Item>) {
        let mut db = self.runner.db(self.share.now);
        let reply = self.runner.call(&mut db, step, protocol, |call| self.rehearsal.sweep(call));
        self.runner.conclude(&mut db);
        let has_flushed = step.may_write() && reply == encode::OK;
        (reply, has_flushed.then(|| Item::new(ItemKind::Apply, step.db, step.request)).into_iter().collect())
    }
}

impl Rehearsal {
    /// `None` if the key is as the keyspace has it.
    fn copy(&self, operand: Operand) -> Option<Option<&Entry>> {
        let copy = (!self.copies.is_empty()).then(|| self.copies.get(&operand.name())).flatten();
        copy.map(Option::as_ref).or(self.is_flushed[operand.db.index()].then_some(None))
    }

    fn sweep(&mut self, call: &mut Call) -> Outcome {
        let (name, index) = (call.command.name, call.db.index);
        if name.starts_with("flush") {
            keyspace::is_async_flush(call.args)?;
            let is_hit = |db: DbIndex| name == "flushall" || db == index;
            self.copies.retain(|(db, _), _| !is_hit(*db));
            DbIndex::all().filter(|db| is_hit(*db)).for_each(|db| self.is_flushed[db.index()] = true);
            return call.reply.ok();
        }
        let (is_flushed, copies) =
            (self.is_flushed[index.index()], self.copies.iter().filter(|((db, _), _)| *db == index));
        if name == "scan" || !is_flushed && copies.clone().next().is_none() {
            return dispatch::run_nested(call);
        }
        let mut keys: Vec<_> =
            copies.clone().filter(|(_, copy)| copy.is_some()).map(|((_, key), _)| key.clone()).collect();
        if name == "dbsize" && !is_flushed {
            call.db.locks.widen();
            let replaced = copies.filter(|((_, key), _)| call.db.contains(key)).count();
            call.db.locks.publish_counts();
            return call
                .reply
                .count((call.node.keyspace.key_count(index) + keys.len()).saturating_sub(replaced));
        }
        if !is_flushed && (name == "keys" || keys.is_empty()) {
            call.db.for_each_key(None, |entry| {
                keys.extend(
                    Some((index, entry.key().to_vec()))
                        .filter(|name| !self.copies.contains_key(name))
                        .map(|(_, key)| key),
                )
            });
        }
        match name {
            "dbsize" => call.reply.count(keys.len()),
            "keys" => call
                .reply
                .bulks(keys.iter().filter(|key| glob::matches(call.args[0], key)).collect::<Vec<_>>()),
            _ => call.reply.bulk_or_null(fastrand::choice(&keys)),
        }
    }
}

/// Puts a key on the bench, as if it had always been there.
pub(super) fn place(bench: &mut Db, db: DbIndex, entry: Option<Entry>) {
    if let Some(entry) = entry {
        let access = entry.access();
        bench.within(db, |bench| bench.insert(entry).set_access(access));
        bench.events.clear();
    }
}

pub(super) fn remove(bench: &mut Db, operand: Operand) -> Option<Entry> {
    bench.within(operand.db, |bench| bench.take(operand.key))
}
