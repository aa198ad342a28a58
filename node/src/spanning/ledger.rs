//! The intents and decisions that are in force on this node.
//!
//! It changes under a slot's lock or the wide one, so that a snapshot has it as of the same instant as the keys. On a
//! primary it changes after the journal has, so that nothing is told to an inquirer which a later write could outlast.

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::record::{Party, Record, TransactionId};
use crate::store::{Db, Standing, Turn};

#[derive(Default)]
pub(crate) struct Ledger(Mutex<State>);

#[derive(Default)]
struct State {
    entries: HashMap<TransactionId, Entry>,
    seats: HashMap<u64, Seat>,
}

struct Entry {
    encoded: Vec<u8>,
    /// The decider of an intent, or those who may not know of a decision.
    awaited: Vec<Party>,
    /// An intent's locks.
    turn: Option<Turn>,
    /// Someone is seeing to it.
    is_attended: bool,
}

/// An open link from a coordinator.
#[derive(Default)]
struct Seat {
    /// Transactions up to this sequence number have been decided, or never will be.
    closed: u64,
    deciding: Option<u64>,
}

/// What a node tells an inquirer about a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Knowledge {
    Decided = b'd',
    /// It has an intent, or is deciding just now.
    Pending = b'p',
    /// It has nothing, and will not decide it.
    Nothing = b'n',
}

/// A record that only an answer from other shards can end.
pub(crate) struct Case {
    pub(crate) id: TransactionId,
    pub(crate) is_intent: bool,
    pub(crate) awaited: Vec<Party>,
}

impl Ledger {
    pub(crate) fn open_seat(&self) -> u64 {
        let seat = slotwise_common::process::random_seed();
        self.0.lock().seats.insert(seat, Seat::default());
        seat
    }

    pub(crate) fn close_seat(&self, seat: u64) {
        self.0.lock().seats.remove(&seat);
    }

    /// False if an inquirer has been told that there will be no decision. Otherwise `enter` has to follow.
    pub(crate) fn begin_decision(&self, id: TransactionId) -> bool {
        let mut state = self.0.lock();
        let seat = state.seats.get_mut(&id.seat).filter(|seat| seat.closed < id.sequence);
        seat.map(|seat| *seat = Seat { closed: id.sequence, deciding: Some(id.sequence) }).is_some()
    }

    pub(crate) fn inquire(&self, id: TransactionId) -> Knowledge {
        let State { entries, seats } = &mut *self.0.lock();
        match (entries.get(&id), seats.get_mut(&id.seat)) {
            (Some(Entry { turn: None, .. }), _) => Knowledge::Decided,
            (Some(_), _) => Knowledge::Pending,
            (None, Some(seat)) if seat.deciding == Some(id.sequence) => Knowledge::Pending,
            (None, seat) => {
                seat.into_iter().for_each(|seat| seat.closed = seat.closed.max(id.sequence));
                Knowledge::Nothing
            }
        }
    }

    /// With a turn it is an intent, which its maker attends to.
    pub(crate) fn enter(&self, id: TransactionId, encoded: Vec<u8>, awaited: Vec<Party>, turn: Option<Turn>) {
        let mut state = self.0.lock();
        state.seats.get_mut(&id.seat).into_iter().for_each(|seat| seat.deciding = None);
        state.entries.insert(id, Entry { encoded, awaited, is_attended: turn.is_some(), turn });
    }

    /// Gives an intent's locks.
    pub(crate) fn remove(&self, id: TransactionId) -> Option<Turn> {
        self.0.lock().entries.remove(&id)?.turn
    }

    /// Leaves an intent to be recovered.
    pub(crate) fn abandon(&self, id: TransactionId) {
        self.0.lock().entries.get_mut(&id).into_iter().for_each(|entry| entry.is_attended = false);
    }

    pub(crate) fn record(&self, id: TransactionId) -> Option<Record> {
        Some(Record::decode(&self.0.lock().entries.get(&id)?.encoded)?.1)
    }

    pub(crate) fn cases(&self) -> Vec<Case> {
        let state = self.0.lock();
        let unattended = state.entries.iter().filter(|(_, entry)| !entry.is_attended);
        unattended
            .map(|(id, entry)| Case {
                id: *id,
                is_intent: entry.turn.is_some(),
                awaited: entry.awaited.clone(),
            })
            .collect()
    }

    /// The numbers of intents and of decisions.
    pub(crate) fn counts(&self) -> [usize; 2] {
        let state = self.0.lock();
        let intents = state.entries.values().filter(|entry| entry.turn.is_some()).count();
        [intents, state.entries.len() - intents]
    }

    /// For a snapshot.
    pub(crate) fn encoded(&self) -> Vec<Vec<u8>> {
        self.0.lock().entries.values().map(|entry| entry.encoded.clone()).collect()
    }

    pub(crate) fn clear(&self) {
        self.0.lock().entries.clear();
    }

    /// Takes in a record from a log, a snapshot or a primary. The locks have to be wide.
    pub(crate) fn replay(&self, encoded: &[u8], db: &mut Db) -> Result<(), &'static str> {
        let (id, record) =
            Record::decode(encoded).ok_or("the record of a transaction across slots is damaged")?;
        db.annotate(&[b"PING", encoded]);
        match record {
            Record::Intent(intent) => {
                let turn = db.locks.line_up(intent.slots, Standing::Sealed);
                self.enter(id, encoded.to_vec(), vec![intent.decider], Some(turn));
                self.abandon(id);
            }
            Record::Decision(others) => self.enter(id, encoded.to_vec(), others, None),
            Record::End => self.remove(id).into_iter().for_each(|turn| db.locks.leave(turn)),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_been_denied_cannot_be_decided() {
        let ledger = Ledger::default();
        let seat = ledger.open_seat();
        let [first, second, third] = [1, 2, 3].map(|sequence| TransactionId { seat, sequence });
        assert_eq!(ledger.inquire(first), Knowledge::Nothing);
        assert!(!ledger.begin_decision(first));
        assert!(ledger.begin_decision(second));
        assert_eq!(ledger.inquire(second), Knowledge::Pending);
        ledger.enter(second, Vec::new(), Vec::new(), None);
        ledger.close_seat(seat);
        assert_eq!(ledger.inquire(second), Knowledge::Decided);
        assert!(!ledger.begin_decision(third));
    }
}
