//! The line of those who wait for a slot, while transactions that span slots hold it in turn.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use slotwise_common::slot::Slot;
use tokio::sync::watch;

use super::slot_data::SlotData;
use super::{Flight, Locks};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// An ordinary request, which only transactions have to wait for.
    Request,
    Waiting,
    Holding,
    /// It holds the slots, and its agenda may run at any moment.
    Sealed,
    Gone,
}

/// A `Turn` as its slots see it.
pub(super) struct Place {
    standing: AtomicU8,
    end: Flight,
}

impl Place {
    fn is(&self, standing: Standing) -> bool {
        self.standing.load(Acquire) == standing as u8
    }

    fn holds(&self) -> bool {
        self.is(Standing::Holding) || self.is(Standing::Sealed)
    }
}

/// A place in the lines of some slots. Dropping it takes no lock: whoever comes next clears the place away.
pub(crate) struct Turn {
    place: Arc<Place>,
    slots: Vec<Slot>,
    _end: watch::Sender<()>,
}

impl Turn {
    pub(crate) fn advance(&self, standing: Standing) {
        self.place.standing.store(standing as u8, Release);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.advance(Standing::Gone);
    }
}

impl SlotData {
    /// The end of the transaction that holds the slot.
    pub(crate) fn holder(&self) -> Option<Flight> {
        self.line().iter().find(|place| place.holds()).map(|place| place.end.clone())
    }

    pub(crate) fn sealed_holder(&self) -> Option<Flight> {
        self.line().iter().find(|place| place.is(Standing::Sealed)).map(|place| place.end.clone())
    }

    fn tidy_line(&mut self) {
        if !self.line().is_empty() {
            self.update_line(|line| line.retain(|place| !place.is(Standing::Gone)));
        }
    }
}

impl Locks {
    /// Joins several lines at one instant, so that any two turns are in the same order in all. For that the locks have to be wide.
    pub(crate) fn line_up(&mut self, slots: Vec<Slot>, standing: Standing) -> Turn {
        debug_assert!(slots.len() <= 1 || self.is_wide());
        let (end, ended) = watch::channel(());
        let place = Arc::new(Place { standing: AtomicU8::new(standing as u8), end: Flight(ended) });
        slots.iter().for_each(|slot| self.slot(*slot).update_line(|line| line.push(Arc::clone(&place))));
        Turn { place, slots, _end: end }
    }

    /// The end of the nearest turn that has to come first. A request without a turn is the last in line.
    pub(crate) fn ahead_of(&mut self, turn: Option<&Turn>, slot: Slot) -> Option<Flight> {
        let (data, own) = (self.slot(slot), turn.map(|turn| &turn.place));
        data.tidy_line();
        let is_request = own.is_none_or(|own| own.is(Standing::Request));
        let ahead = data.line().iter().take_while(|place| own.is_none_or(|own| !Arc::ptr_eq(own, place)));
        let nearest = ahead.filter(|place| !is_request || !place.is(Standing::Request)).last();
        // An intent that is read back from the journal holds its slots wherever it stands.
        nearest.map(|place| place.end.clone()).or_else(|| data.holder())
    }

    /// Ends a turn and clears its places away.
    pub(crate) fn leave(&mut self, mut turn: Turn) {
        turn.advance(Standing::Gone);
        std::mem::take(&mut turn.slots).into_iter().for_each(|slot| self.slot(slot).tidy_line());
    }
}

#[cfg(test)]
mod tests {
    use super::super::Keyspace;
    use super::*;

    #[test]
    fn a_turn_waits_for_exactly_the_earlier_ones_that_it_conflicts_with() {
        let (mut locks, mut random) = (Keyspace::leak_new().locks(), fastrand::Rng::with_seed(1));
        locks.widen();
        let mut turns: Vec<(Turn, Standing)> = Vec::new();
        for _ in 0..5000 {
            if turns.len() < random.usize(1..8) {
                let slots = Slot::all().take(6).filter(|_| random.u8(..3) == 0).collect();
                let standing = if random.bool() { Standing::Request } else { Standing::Waiting };
                turns.push((locks.line_up(slots, standing), standing));
            } else if let (turn, Standing::Waiting) = turns.remove(random.usize(..turns.len())) {
                locks.leave(turn);
            }
            for (index, (turn, standing)) in turns.iter().enumerate() {
                let conflicts = |(other, theirs): &(Turn, Standing)| {
                    [*standing, *theirs].contains(&Standing::Waiting)
                        && other.slots.iter().any(|slot| turn.slots.contains(slot))
                };
                let waits = turn.slots.iter().any(|slot| locks.ahead_of(Some(turn), *slot).is_some());
                assert_eq!(waits, turns[..index].iter().any(conflicts));
            }
        }
    }
}
