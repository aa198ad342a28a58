//! A node's end of a link from a coordinator. Each message is a RESP array, and has one reply.
//!
//! ```text
//! LOCK wishes protocol slots      the statuses, after "full " if the node is out of memory
//! WATCHED token db key
//! HAS db key                      whether a migrating slot's key is still here
//! ADD items
//! TRY db protocol command...      the command's reply
//! SAMPLE db key extent member...  a sample
//! DERIVE db extent command...     the command's reply and a sample
//! PREPARE [id decider]
//! DECIDE [id party...]            the agenda's replies
//! COMMIT                          the agenda's replies
//! RELEASE
//! INQUIRE id...                   a letter for each
//! ```

use std::time::Instant;

use slotwise_common::number::parse_i64;
use slotwise_common::resp::{Protocol, encode};
use slotwise_common::slot::Slot;
use tokio::time::timeout;

use super::checkpoint;
use super::placement::{Role, Statuses};
use super::rehearsal::{Rehearsal, Stage};
use super::runner::{Operand, Runner};
use super::sample::Extent;
use super::setback::Setback;
use super::share::Share;
use crate::clients::Paused;
use crate::commands::room::{self, Room};
use crate::commands::{Executor, executor, permission};
use crate::node::Node;
use crate::replication::confirmation::{Basis, confirm};
use crate::request::Pending;
use crate::request::parse::db_index;
use crate::request::routing::Step;
use crate::spanning::{Intent, Item, ItemKind, Knowledge, Party, Record, TransactionId, read_slots};
use crate::stats::WorkerStats;
use crate::store::{self, Custody, Db, Hold, Serving, Standing, Turn, unix_millis};

/// A slot that is held all the time gets no other chance to lose its expired keys.
const EXPIRIES_PER_LOCK: usize = 16;
pub(super) const FULL: &str = "full ";

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(super) struct Wishes: u8 {
        /// The slots are of no use unless they are all simply this node's.
        const PLAIN = 1;
        const WRITE = 1 << 1;
        /// A script may take more memory.
        const MAY_GROW = 1 << 2;
        const GROW = 1 << 3;
    }
}

/// What keeps others from a share's slots.
enum Grip {
    Turn(Turn),
    /// The ledger has the turn.
    Intent(TransactionId),
}

pub(crate) struct Participant {
    runner: Runner,
    seat: u64,
    held: Option<(Share, Grip)>,
    rehearsal: Rehearsal,
}

impl Drop for Participant {
    fn drop(&mut self) {
        self.let_go();
        self.runner.node.ledger.close_seat(self.seat);
    }
}

fn not_locked() -> Setback {
    Setback::passing("a node has given up the transaction's locks")
}

fn well_formed<T>(parsed: Option<T>) -> Result<T, Setback> {
    parsed.ok_or_else(Setback::malformed)
}

fn protocol(word: &[u8]) -> Protocol {
    if word == b"3" { Protocol::Resp3 } else { Protocol::Resp2 }
}

impl Participant {
    pub(crate) fn new(node: &'static Node, stats: &'static WorkerStats) -> Self {
        Self {
            runner: Runner::new(node, stats),
            seat: node.ledger.open_seat(),
            held: None,
            rehearsal: Rehearsal::default(),
        }
    }

    /// Takes over an intent from the ledger, which is as of the journal's `era`.
    pub(super) fn adopt(&mut self, id: TransactionId, Intent { now, slots, agenda, .. }: Intent, era: u64) {
        self.held = Some((
            Share { slots, now, protocol: Protocol::Resp2, era, agenda, agenda_bytes: 0 },
            Grip::Intent(id),
        ));
    }

    pub(crate) fn seat(&self) -> u64 {
        self.seat
    }

    pub(crate) fn is_engaged(&self) -> bool {
        self.held.is_some()
    }

    /// An intent stays, for the decider to judge.
    fn let_go(&mut self) {
        self.rehearsal = Rehearsal::default();
        if let Some((_, Grip::Intent(id))) = self.held.take() {
            self.runner.node.ledger.abandon(id);
        }
    }

    /// After an error it has no share any more.
    pub(crate) async fn answer(&mut self, words: &[&[u8]], out: &mut Vec<u8>) {
        match self.obey(words).await {
            Ok(reply) => out.extend(reply),
            Err(setback) => {
                self.let_go();
                setback.write(out);
            }
        }
    }

    pub(super) async fn obey(&mut self, words: &[&[u8]]) -> Result<Vec<u8>, Setback> {
        let id = |word| well_formed(TransactionId::parse(word));
        let party = |word: &&[u8]| well_formed(Party::parse(word));
        match *words {
            [b"LOCK", &[wishes], version, slots] if self.held.is_none() => {
                let statuses = self
                    .lock(
                        Wishes::from_bits_truncate(wishes),
                        protocol(version),
                        well_formed(read_slots(slots))?,
                    )
                    .await?;
                return Ok(encode::frame(|out| encode::simple(out, statuses)));
            }
            [b"WATCHED", token, db, key] => {
                self.check_watch(well_formed(parse_i64(token))?, Operand { db: db_index(db)?, key })?
            }
            [b"HAS", db, key] => return self.has(Operand { db: db_index(db)?, key }),
            [b"ADD", items] => self.add(well_formed(Item::read_all(items))?)?,
            [b"TRY", db, version, ref request @ ..] => {
                let reply =
                    self.stage()?.attempt(Step::resolve(db_index(db)?, request)?, protocol(version))?;
                return Ok(encode::frame(|out| encode::bulk(out, reply)));
            }
            [b"SAMPLE", db, key, extent, ref named @ ..] => {
                return self.stage()?.sample(
                    Operand { db: db_index(db)?, key },
                    well_formed(Extent::parse(extent))?,
                    named,
                );
            }
            [b"DERIVE", db, extent, ref request @ ..] => {
                return self
                    .stage()?
                    .derive(Step::resolve(db_index(db)?, request)?, well_formed(Extent::parse(extent))?);
            }
            [b"PREPARE"] => self.take_turn().map(|(share, turn)| {
                turn.advance(Standing::Sealed);
                self.held = Some((share, Grip::Turn(turn)));
            })?,
            [b"PREPARE", own, ref decider] => self.prepare(id(own)?, party(decider)?).await?,
            [b"DECIDE"] | [b"COMMIT"] => return self.finish(None).await,
            [b"DECIDE", own, ref others @ ..] => {
                return self
                    .finish(Some((id(own)?, others.iter().map(party).collect::<Result<_, _>>()?)))
                    .await;
            }
            [b"RELEASE"] => self.release()?,
            [b"INQUIRE", ref ids @ ..] => {
                return self.inquire(&ids.iter().copied().map(id).collect::<Result<Vec<_>, _>>()?).await;
            }
            _ => return Err(Setback::malformed()),
        }
        Ok(encode::OK.to_vec())
    }

    async fn lock(
        &mut self,
        wishes: Wishes,
        protocol: Protocol,
        slots: Vec<Slot>,
    ) -> Result<String, Setback> {
        let (node, began) = (self.runner.node, Instant::now());
        self.runner.settings = node.settings.load_full();
        let is_full = wishes.intersects(Wishes::GROW | Wishes::MAY_GROW)
            && room::is_full(&self.runner.settings)
            && Executor::new(node, self.runner.stats).make_room() == Room::Exhausted;
        if is_full && wishes.contains(Wishes::GROW) {
            return Err(room::OUT_OF_MEMORY.into());
        }
        let mut turn = None;
        let first_in_line = async {
            loop {
                let mut db = self.runner.db(unix_millis());
                match obstacle(node, &mut db, &slots, &mut turn, wishes)? {
                    Some(wait) => {
                        drop(db);
                        wait.await;
                    }
                    None => return Ok::<_, Setback>(db),
                }
            }
        };
        let outcome = timeout(self.runner.settings.span_patience() / 2, first_in_line).await;
        self.runner.stats.spans.lock_waits.record(began.elapsed());
        let mut db = outcome.map_err(|_| Setback::passing("its slots stay locked"))??;
        db.now = unix_millis();
        let roles: Vec<_> = slots
            .iter()
            .filter_map(|slot| Some((*slot, Role::of(db.locks.slot(*slot).serving())?)))
            .collect();
        let is_misplaced = node.journal.is_relaying() || wishes.contains(Wishes::PLAIN) && !roles.is_empty();
        let is_all = slots.len() == Slot::COUNT;
        if !is_misplaced {
            let may_serve = node.cluster.is_up()
                || self.runner.settings.cluster_allow_reads_when_down && !wishes.contains(Wishes::WRITE);
            if !may_serve || slots.iter().any(|slot| *db.locks.slot(*slot).serving() == Serving::Unsettled) {
                return Err(Setback::passing("the cluster is down"));
            } else if wishes.contains(Wishes::WRITE) {
                permission::check_write(node, &self.runner.settings)?;
            }
            for slot in slots.iter().filter(|_| !is_all && !node.pause.may_be_on()) {
                if node.keyspace.is_due(*slot, db.now) {
                    db.expire_due(*slot, EXPIRIES_PER_LOCK);
                }
            }
            let share = Share {
                slots,
                now: db.now,
                protocol,
                era: node.journal.era(),
                agenda: Vec::new(),
                agenda_bytes: 0,
            };
            self.held =
                turn.inspect(|turn| turn.advance(Standing::Holding)).map(|turn| (share, Grip::Turn(turn)));
        }
        let basis = self.runner.conclude(&mut db);
        let statuses = if roles.is_empty() {
            String::new()
        } else {
            Statuses::describe(&roles, &node.cluster.glance(), is_all)
        };
        if is_misplaced {
            return Err(Setback::Misplaced(statuses));
        }
        self.confirm(basis).await.map_err(Setback::Refused)?;
        checkpoint("locked");
        Ok(if is_full { FULL.to_owned() + &statuses } else { statuses })
    }

    async fn confirm(&self, basis: Option<Basis>) -> Result<(), String> {
        let Some(basis) = basis.filter(|basis| basis.matters(self.runner.node, &self.runner.settings)) else {
            return Ok(());
        };
        confirm(self.runner.node, basis)
            .await
            .or_else(|doubt| if doubt.touches(basis) { Err(doubt.message) } else { Ok(()) })
    }

    fn stage(&mut self) -> Result<Stage<'_>, Setback> {
        let Some((share, Grip::Turn(_))) = &mut self.held else { return Err(not_locked()) };
        Ok(Stage { runner: &mut self.runner, share, rehearsal: &mut self.rehearsal })
    }

    fn check_watch(&mut self, token: i64, Operand { db: index, key }: Operand) -> Result<(), Setback> {
        let (Stage { runner, share, .. }, slot) = (self.stage()?, Slot::of_key(key));
        let is_unchanged = share.look(runner, slot, |_, db| {
            // Looking removes a key that has expired, which counts as a change.
            db.within(index, |db| db.contains(key));
            db.locks.slot(slot).observers().is_some_and(|observers| observers.is_unchanged(index, key, token))
        })?;
        is_unchanged.then_some(()).ok_or(Setback::Changed)
    }

    /// A key of which the target may have a stale copy is never looked for there.
    fn has(&mut self, Operand { db: index, key }: Operand) -> Result<Vec<u8>, Setback> {
        let (Stage { runner, share, .. }, slot) = (self.stage()?, Slot::of_key(key));
        let has = share.look(runner, slot, |_, db| {
            db.within(index, |db| db.contains(key))
                || db.locks.slot(slot).observers().is_some_and(|observers| observers.is_in_doubt(index, key))
        })?;
        Ok(encode::frame(|out| encode::integer(out, has.into())))
    }

    fn add(&mut self, items: Vec<Item>) -> Result<(), Setback> {
        let share = self.stage()?.share;
        for item in items.iter().filter(|item| matches!(item.kind, ItemKind::Run | ItemKind::Apply)) {
            share.check(&Step::resolve(item.db, &item.words())?)?;
        }
        share.make_room_for(&items)?;
        share.agenda.extend(items);
        Ok(())
    }

    fn take_turn(&mut self) -> Result<(Share, Turn), Setback> {
        self.rehearsal = Rehearsal::default();
        match self.held.take_if(|(_, grip)| matches!(grip, Grip::Turn(_))) {
            Some((share, Grip::Turn(turn))) => Ok((share, turn)),
            _ => Err(not_locked()),
        }
    }

    async fn prepare(&mut self, id: TransactionId, decider: Party) -> Result<(), Setback> {
        let (share, turn) = self.take_turn()?;
        let intent =
            Intent { decider, now: share.now, slots: share.slots.clone(), agenda: share.agenda.clone() };
        let encoded = Record::Intent(intent).encode(id);
        let basis = {
            let mut db = share.open_all(&self.runner)?;
            turn.advance(Standing::Sealed);
            db.annotate(&[b"PING", &encoded]);
            let basis = executor::commit(self.runner.node, &self.runner.settings, &mut db);
            self.runner.node.ledger.enter(id, encoded, vec![decider], Some(turn));
            basis
        };
        self.held = Some((share, Grip::Intent(id)));
        self.confirm(basis)
            .await
            .map_err(|_| Setback::passing("a node's log or replicas are not keeping up"))?;
        checkpoint("prepared");
        Ok(())
    }

    /// Runs the agenda and unlocks, together with making a decision or with ending an intent.
    async fn finish(&mut self, decision: Option<(TransactionId, Vec<Party>)>) -> Result<Vec<u8>, Setback> {
        let (node, is_deciding) = (self.runner.node, decision.is_some());
        checkpoint(if is_deciding { "deciding" } else { "committing" });
        self.rehearsal = Rehearsal::default();
        let (replies, basis) = {
            let (share, grip) = self.held.as_mut().ok_or_else(not_locked)?;
            let mut db = share.open_all(&self.runner)?;
            if share.slots.iter().any(|slot| *db.locks.slot(*slot).serving() == Serving::Unsettled) {
                return Err(Setback::passing("a handover is not settled"));
            }
            let encoded = match (&decision, &*grip) {
                (Some((id, others)), Grip::Turn(_)) if node.ledger.begin_decision(*id) => {
                    Some(Record::Decision(others.clone()).encode(*id))
                }
                (Some(_), _) => return Err(not_locked()),
                (None, Grip::Intent(id)) => Some(Record::End.encode(*id)),
                (None, Grip::Turn(_)) => None,
            };
            let replies = share.run(&mut self.runner, &mut db);
            encoded.iter().for_each(|encoded| db.annotate(&[b"PING", encoded]));
            let basis = executor::commit(node, &self.runner.settings, &mut db);
            if let Some(((id, others), encoded)) = decision.zip(encoded) {
                node.ledger.enter(id, encoded, others, None);
            }
            self.unlock(&mut db);
            self.runner.conclude(&mut db);
            (replies, basis)
        };
        self.confirm(basis).await.map_err(Setback::Doubtful)?;
        checkpoint(if is_deciding { "decided" } else { "committed" });
        Ok(replies)
    }

    fn unlock(&mut self, db: &mut Db) {
        let turn = self.held.take().and_then(|(_, grip)| match grip {
            Grip::Turn(turn) => Some(turn),
            Grip::Intent(id) => self.runner.node.ledger.remove(id),
        });
        turn.into_iter().for_each(|turn| db.locks.leave(turn));
    }

    /// The transaction has not been decided, and never will be.
    fn release(&mut self) -> Result<(), Setback> {
        self.rehearsal = Rehearsal::default();
        let Some((share, grip)) = &self.held else { return Ok(()) };
        let mut db = share.open_all(&self.runner)?;
        if let Grip::Intent(id) = grip {
            db.annotate(&[b"PING", &Record::End.encode(*id)]);
            executor::commit(self.runner.node, &self.runner.settings, &mut db);
        }
        self.unlock(&mut db);
        Ok(())
    }

    /// The answer stands only once a later write has been confirmed: a primary that has been replaced cannot have that.
    async fn inquire(&mut self, ids: &[TransactionId]) -> Result<Vec<u8>, Setback> {
        let node = self.runner.node;
        self.runner.settings = node.settings.load_full();
        let is_sure = node.cluster.glance().is_sure_primary() && !node.keyspace.is_loading();
        let (letters, basis) = {
            let mut db = self.runner.db(unix_millis());
            if !is_sure
                || db.locks.slot_unless_busy(Slot::default()).is_none()
                || !node.keyspace.is_in(Custody::Primary)
            {
                return Err(Setback::passing("the node is not sure to be its shard's primary"));
            }
            let letters: Vec<_> = ids.iter().map(|id| node.ledger.inquire(*id) as u8).collect();
            if letters.iter().any(|letter| *letter != Knowledge::Pending as u8) {
                db.annotate(&[b"PING"]);
            }
            (letters, self.runner.conclude(&mut db))
        };
        self.confirm(basis).await.map_err(Setback::Passing)?;
        Ok(encode::frame(|out| encode::bulk(out, letters)))
    }
}

/// Locks the slots, and gives what has to be waited for before the transaction may hold them.
fn obstacle(
    node: &'static Node,
    db: &mut Db,
    slots: &[Slot],
    turn: &mut Option<Turn>,
    wishes: Wishes,
) -> Result<Option<Pending<()>>, Setback> {
    if node.keyspace.is_loading() {
        return Err(Setback::passing("a node is loading its data"));
    }
    if slots.len() > 1 && !db.locks.widen_unless(Hold::Busy)
        || slots.iter().any(|slot| db.locks.slot_unless_busy(*slot).is_none())
    {
        return Err(node.scripts.spotlight.busy_error().into());
    }
    // A pause and a handover wait for those who hold slots, so neither is waited for in line.
    let is_held_back =
        |paused| paused == Paused::All || wishes.contains(Wishes::WRITE) || node.pause.is_held();
    if node.pause.current().is_some_and(|(paused, _)| is_held_back(paused)) {
        *turn = None;
        return Ok(Some(Box::pin(node.pause.ended())));
    }
    if let Some(gate) = slots.iter().find_map(|slot| {
        db.locks
            .slot(*slot)
            .passage()
            .filter(|passage| passage.stage != store::Stage::Hidden)?
            .obstacle(true, true)
    }) {
        *turn = None;
        return Ok(Some(Box::pin(gate.landed())));
    }
    let turn = turn.get_or_insert_with(|| db.locks.line_up(slots.to_vec(), Standing::Waiting));
    let ahead = slots.iter().find_map(|slot| {
        db.locks.ahead_of(Some(turn), *slot).or_else(|| db.locks.slot(*slot).observers()?.any_flight())
    });
    Ok(ahead.map(|ahead| Box::pin(ahead.landed()) as _))
}
