//! A stream's entries, in the order of their ids.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Part, Record, StreamId};

/// Whatever the settings say, a part has to fit a listpack when it is dumped.
const MAX_PART_BYTES: usize = 1 << 29;

/// When a part is full; 0 is no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PartLimits {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
}

impl PartLimits {
    fn admit(self, part: &Part, fields: &[[&[u8]; 2]]) -> bool {
        let size = part.size() + fields.as_flattened().iter().map(|text| text.len()).sum::<usize>();
        let is_under = |amount, limit| limit == 0 || amount < limit;
        size < MAX_PART_BYTES
            && is_under(size, self.bytes)
            && is_under(part.live() + part.deleted(), self.entries)
    }
}

/// Which entries trimming keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Trim {
    Exact(Threshold),
    /// Removes only whole parts, and no more entries than this.
    WholeParts(Threshold, usize),
}

/// The entries, and what is remembered of those that have gone.
#[derive(Clone, Default)]
pub(crate) struct Log {
    /// By their bases.
    parts: BTreeMap<StreamId, Part>,
    len: usize,
    /// New entries come after this, and no live one does.
    pub(crate) last_id: StreamId,
    /// The greatest id that XDEL has removed.
    pub(crate) max_deleted_id: StreamId,
    pub(crate) entries_added: u64,
}

impl Log {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn parts(&self) -> impl ExactSizeIterator<Item = &Part> {
        self.parts.values()
    }

    pub(super) fn share_parts(&mut self) {
        self.parts.values_mut().for_each(Part::share);
    }

    /// Adds an entry whose id is greater than `last_id`.
    pub(crate) fn append(&mut self, id: StreamId, fields: &[[&[u8]; 2]], limits: PartLimits) {
        debug_assert!(id > self.last_id);
        (self.last_id, self.len) = (id, self.len + 1);
        self.entries_added = self.entries_added.saturating_add(1);
        while let Some(mut last) = self.parts.last_entry() {
            // XSETID can go back to before a part that has nothing live in it.
            if *last.key() >= id {
                last.remove();
            } else if limits.admit(last.get(), fields) {
                return last.get_mut().append(id, fields);
            } else {
                last.get_mut().seal();
                break;
            }
        }
        let mut part = Part::new(id, fields.iter().map(|[name, _]| *name));
        part.append(id, fields);
        self.parts.insert(id, part);
    }

    /// Adds a part that was built elsewhere, unless that would put ids out of order.
    #[must_use]
    pub(crate) fn adopt(&mut self, mut part: Part) -> bool {
        let follows =
            self.parts.last_key_value().is_none_or(|(base, _)| self.last_id.max(*base) < part.base());
        let newest = part.entries().try_fold(self.last_id, |previous, entry| {
            (entry.id > previous && entry.id >= part.base()).then_some(entry.id)
        });
        let Some(newest) = newest.filter(|_| follows) else { return false };
        (self.last_id, self.len) = (newest, self.len + part.live());
        part.seal();
        self.parts.insert(part.base(), part);
        true
    }

    pub(crate) fn get(&self, id: StreamId) -> Option<Record<'_>> {
        self.parts.range(..=id).next_back()?.1.find(id)
    }

    pub(crate) fn first(&self) -> Option<Record<'_>> {
        self.parts().find_map(|part| part.entries().next())
    }

    pub(crate) fn last(&self) -> Option<Record<'_>> {
        self.parts.values().rev().find_map(|part| part.entries().last())
    }

    pub(crate) fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Record<'_>> {
        let (start, end) = ids.into_inner();
        let first_base = self.parts.range(..=start).next_back().map_or(start, |(base, _)| *base);
        (self.parts.range(first_base..).flat_map(|(_, part)| part.entries()))
            .skip_while(move |entry| entry.id < start)
            .take_while(move |entry| entry.id <= end)
    }

    /// Like `range`, newest first.
    pub(crate) fn range_backwards(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Record<'_>> {
        let (start, end) = ids.into_inner();
        (self.parts.range(..=end).rev())
            .flat_map(|(_, part)| part.entries().collect::<Vec<_>>().into_iter().rev())
            .skip_while(move |entry| entry.id > end)
            .take_while(move |entry| entry.id >= start)
    }

    pub(crate) fn after(&self, id: StreamId) -> impl Iterator<Item = Record<'_>> {
        let start = id.next().filter(|&start| start <= self.last_id);
        start.into_iter().flat_map(|start| self.range(start..=StreamId::MAX))
    }

    /// Returns whether there was such an entry.
    pub(crate) fn delete(&mut self, id: StreamId) -> bool {
        let Some((&base, part)) = self.parts.range_mut(..=id).next_back() else { return false };
        if !part.delete(id) {
            return false;
        }
        if part.live() == 0 {
            self.parts.remove(&base);
        }
        (self.len, self.max_deleted_id) = (self.len - 1, self.max_deleted_id.max(id));
        true
    }

    /// Returns how many entries went.
    pub(crate) fn trim(&mut self, trim: Trim) -> usize {
        let (threshold, limit) = match trim {
            Trim::Exact(threshold) => (threshold, usize::MAX),
            Trim::WholeParts(threshold, limit) => (threshold, limit),
        };
        let (most, kept_from) = match threshold {
            Threshold::MaxLen(len) => (self.len.saturating_sub(len).min(limit), None),
            Threshold::MinId(id) => (limit, Some(id)),
        };
        let doomed = |id| kept_from.is_none_or(|kept| id < kept);
        let mut removed = 0;
        while let Some(mut first) = self.parts.first_entry().filter(|_| removed < most) {
            let part = first.get_mut();
            if part.live() > most - removed || !doomed(part.newest()) {
                if matches!(trim, Trim::Exact(_)) {
                    removed += part.delete_oldest(most - removed, doomed);
                }
                break;
            }
            removed += first.remove().live();
        }
        self.len -= removed;
        removed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Fields = Vec<[Vec<u8>; 2]>;

    fn owned<'a>(entries: impl IntoIterator<Item = Record<'a>>) -> Vec<(StreamId, Fields)> {
        let fields = |entry: &Record| entry.fields().map(|pair| pair.map(<[u8]>::to_vec)).collect();
        entries.into_iter().map(|entry| (entry.id, fields(&entry))).collect()
    }

    #[test]
    fn behaves_like_an_ordered_map() {
        for seed in 0..30 {
            let mut random = fastrand::Rng::with_seed(seed);
            let limits = PartLimits { entries: random.usize(..7), bytes: 300 * random.usize(..3) };
            let (mut log, mut model) = (Log::default(), Vec::<(StreamId, Fields)>::new());
            let origin = [0, u64::MAX - 1000][seed as usize % 2];
            for _ in 0..400 {
                let newest = log.last_id.millis.max(origin);
                let mut nearby =
                    || StreamId::new((newest + 1).saturating_sub(random.u64(..12)), random.u64(..3));
                let (id, other) = (nearby(), nearby());
                match random.u8(..12) {
                    0..3 => {
                        let place = model.iter().position(|entry| entry.0 == id);
                        assert_eq!(log.delete(id), place.map(|place| model.remove(place)).is_some());
                    }
                    3 => {
                        let (len, limit) = (random.usize(..20), random.usize(1..20));
                        let (threshold, excess) = match random.bool() {
                            true => (Threshold::MaxLen(len), model.len().saturating_sub(len)),
                            false => (Threshold::MinId(id), model.partition_point(|entry| entry.0 < id)),
                        };
                        let rough = log.trim(Trim::WholeParts(threshold, limit));
                        assert!(rough <= excess.min(limit));
                        assert_eq!(rough + log.trim(Trim::Exact(threshold)), excess);
                        model.drain(..excess);
                    }
                    4 => log.last_id = model.last().map_or(id, |entry| entry.0),
                    _ => {
                        let id = StreamId::new(newest + random.u64(..2), 0).max(log.last_id.next().unwrap());
                        let fields: Fields = (0..random.usize(1..3))
                            .map(|_| {
                                [vec![b'n'; random.usize(..2)], vec![random.u8(..); random.usize(..4) * 64]]
                            })
                            .collect();
                        let borrowed: Vec<_> =
                            fields.iter().map(|[name, value]| [&name[..], value]).collect();
                        log.append(id, &borrowed, limits);
                        model.push((id, fields));
                    }
                }
                let among = |ids: &dyn Fn(StreamId) -> bool| -> Vec<_> {
                    model.iter().filter(|entry| ids(entry.0)).cloned().collect()
                };
                let mut between = among(&|found| (id..=other).contains(&found));
                assert_eq!(owned(log.range(id..=other)), between);
                between.reverse();
                assert_eq!(owned(log.range_backwards(id..=other)), between);
                assert_eq!(owned(log.after(id)), among(&|found| found > id));
                assert_eq!(owned(log.get(id)), among(&|found| found == id));
                assert_eq!(owned(log.first()).first(), model.first());
                assert_eq!(owned(log.last()).first(), model.last());
                assert_eq!(log.len(), model.len());
            }
        }
    }

    #[test]
    fn entries_with_the_same_names_cost_little_more_than_their_values() {
        let mut log = Log::default();
        for millis in 1..=10_000 {
            let fields = [[&b"temperature"[..], b"21.5"], [b"humidity", b"40"]];
            log.append(StreamId::new(millis, 0), &fields, PartLimits { entries: 100, bytes: 4096 });
        }
        assert_eq!(log.parts().len(), 100);
        assert!(log.parts().map(Part::memory_usage).sum::<usize>() < 14 * 10_000);
    }
}
