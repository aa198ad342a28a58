//! Sets of slots.

use std::fmt;
use std::str::FromStr;

use crate::slot::Slot;

/// Consecutive slots, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub first: Slot,
    pub last: Slot,
}

impl Run {
    pub fn single(slot: Slot) -> Self {
        Self { first: slot, last: slot }
    }

    pub fn slots(self) -> impl Iterator<Item = Slot> {
        (self.first.index()..=self.last.index()).map(slot_at)
    }
}

impl fmt::Display for Run {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { first, last } = self;
        if first == last { first.fmt(formatter) } else { write!(formatter, "{first}-{last}") }
    }
}

impl FromStr for Run {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match [first, last].map(|number| number.parse::<u16>().ok().and_then(Slot::new)) {
            [Some(first), Some(last)] if first <= last => Ok(Self { first, last }),
            _ => Err(format!("{text:?} is not a slot from 0 to 16383, or a range such as 100-200")),
        }
    }
}

fn slot_at(index: usize) -> Slot {
    Slot::from_low_bits(index as u64)
}

pub const BITMAP_LEN: usize = Slot::COUNT / 8;

/// A set of slots that costs by its runs. Every node keeps one for every other, and compares it with
/// each message, so a bitmap's 2 KiB would dominate a large cluster's memory and time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet {
    /// Ascending: the first slot of a run, the first one after it, the first of the next run, and so on.
    edges: Vec<u16>,
}

impl SlotSet {
    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }

    pub fn len(&self) -> usize {
        self.runs().map(|run| run.last.index() - run.first.index() + 1).sum()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.edges.partition_point(|&edge| edge <= slot.number()) % 2 == 1
    }

    /// Returns whether the slot was new to the set.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let is_new = !self.contains(slot);
        if is_new {
            self.flip(slot);
        }
        is_new
    }

    pub fn insert_run(&mut self, run: Run) {
        if self.edges.last().is_none_or(|end| *end < run.first.number()) {
            self.edges.extend([run.first.number(), run.last.number() + 1]);
        } else {
            run.slots().for_each(|slot| _ = self.insert(slot));
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        if self.contains(slot) {
            self.flip(slot);
        }
    }

    fn flip(&mut self, slot: Slot) {
        for edge in [slot.number(), slot.number() + 1] {
            match self.edges.binary_search(&edge) {
                Ok(position) => drop(self.edges.remove(position)),
                Err(position) => self.edges.insert(position, edge),
            }
        }
    }

    pub fn runs(&self) -> impl ExactSizeIterator<Item = Run> {
        let pairs = self.edges.as_chunks().0.iter();
        pairs.map(|&[first, end]| Run { first: slot_at(first.into()), last: slot_at(usize::from(end) - 1) })
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.runs().flat_map(Run::slots)
    }

    /// The slots of this set that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        let (mut ours, mut theirs, mut edges) = (0, 0, Vec::new());
        while let Some(&next) = self.edges.get(ours) {
            let edge = other.edges.get(theirs).map_or(next, |&edge| edge.min(next));
            ours += usize::from(next == edge);
            theirs += usize::from(other.edges.get(theirs) == Some(&edge));
            let is_inside = ours % 2 == 1 && theirs % 2 == 0;
            if is_inside != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
        Self { edges }
    }

    /// Reads the bus's form, in which slot 0 is the lowest bit of the first byte.
    pub fn from_bitmap(bitmap: &[u8; BITMAP_LEN]) -> Self {
        let (mut edges, mut previous_bit) = (Vec::new(), 0);
        for (word, base) in bitmap.as_chunks().0.iter().zip((0u16..).step_by(64)) {
            let word = u64::from_le_bytes(*word);
            let mut changes = word ^ (word << 1 | previous_bit);
            previous_bit = word >> 63;
            while changes != 0 {
                edges.push(base + changes.trailing_zeros() as u16);
                changes &= changes - 1;
            }
        }
        if previous_bit == 1 {
            edges.push(Slot::COUNT as u16);
        }
        Self { edges }
    }

    pub fn to_bitmap(&self) -> [u8; BITMAP_LEN] {
        let mut bitmap = [0; BITMAP_LEN];
        for Run { first, last } in self.runs() {
            let (first, last) = (first.index(), last.index());
            let (head, tail) = (0xff << (first % 8), 0xff >> (7 - last % 8));
            if first / 8 == last / 8 {
                bitmap[first / 8] |= head & tail;
            } else {
                bitmap[first / 8] |= head;
                bitmap[first / 8 + 1..last / 8].fill(0xff);
                bitmap[last / 8] |= tail;
            }
        }
        bitmap
    }
}

/// Its runs, with commas between them.
impl fmt::Display for SlotSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.runs().map(|run| run.to_string()).collect::<Vec<_>>().join(","))
    }
}

impl FromStr for SlotSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let runs = text.split(',').map(str::parse).collect::<Result<Vec<Run>, _>>()?;
        Ok(runs.into_iter().flat_map(Run::slots).collect())
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::default();
        for slot in slots {
            set.insert(slot);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Short runs around the places where a word, or the whole range, ends.
    fn sample(random: &mut fastrand::Rng) -> (SlotSet, BTreeSet<Slot>) {
        let (mut set, mut model) = (SlotSet::default(), BTreeSet::new());
        for _ in 0..random.usize(..12) {
            let first = Slot::COUNT - 100 + random.usize(..200);
            let is_removal = random.u8(..3) == 0;
            for slot in (first..=first + random.usize(..40)).map(slot_at) {
                if is_removal {
                    set.remove(slot);
                    model.remove(&slot);
                } else {
                    assert_eq!(set.insert(slot), model.insert(slot));
                }
            }
        }
        (set, model)
    }

    #[test]
    fn behaves_as_a_plain_set() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let ((set, model), (other, other_model)) = (sample(&mut random), sample(&mut random));
            assert!(set.iter().eq(model.iter().copied()));
            assert_eq!(set.len(), model.len());
            assert_eq!(set.to_string().parse().ok(), Some(set.clone()).filter(|set| !set.is_empty()));
            assert_eq!(set.without(&other), model.difference(&other_model).copied().collect());

            let mut bitmap = [0; BITMAP_LEN];
            model.iter().for_each(|slot| bitmap[slot.index() / 8] |= 1 << (slot.index() % 8));
            assert_eq!(set.to_bitmap(), bitmap);
            assert_eq!(SlotSet::from_bitmap(&bitmap), set);
        }
    }
}
