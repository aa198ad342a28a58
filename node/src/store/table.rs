//! A hash table that grows and shrinks in bounded steps, and can be scanned with a portable cursor.
//!
//! Up to a few hundred items it is one hashbrown table. Beyond that it is a directory of such
//! segments, each covering a range of the keys' *order*: a hash that is the same in every process.
//! A cursor is a point in that order, so it stays valid across resizes and on another node. Within
//! a segment, items are found by a secretly seeded hash, so crafted keys cannot slow lookups down.

use std::hash::Hasher;
use std::sync::LazyLock;

use foldhash::SharedSeed;
use hashbrown::HashTable;
use slotwise_common::process::random_seed;

use super::sharable::Sharable;

/// A segment splits at this size, which is what 512 buckets hold.
const SEGMENT_ITEMS: usize = 448;
/// Two halves become one again below this size.
const MERGED_ITEMS: usize = SEGMENT_ITEMS / 3;
/// Keys crafted to share an order cannot blow up the directory; their segment grows instead.
const MIN_ITEMS_PER_ROUTE: usize = 16;
/// How many other segments each split looks at for one that had to grow and can split by now.
const REVISITED_SEGMENTS: usize = 8;
/// No segment of honest keys has more buckets, so picking from this many is fair.
const SAMPLED_BUCKETS: usize = 1024;
const ORDER_SPAN: u64 = 1 << u32::BITS;

/// An item that contains its own key.
pub(crate) trait Keyed {
    fn key(&self) -> &[u8];
}

/// Where an item is, until the table next changes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    segment: usize,
    bucket: usize,
}

/// Enough of a key's hashes to find it again without keeping the key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fingerprint {
    order: u32,
    probe: u32,
}

impl Fingerprint {
    pub(crate) fn of(key: &[u8]) -> Self {
        Self { order: order(key), probe: probe(key) }
    }
}

/// Cursors in clients' hands depend on this function: it must never change.
#[inline]
fn order(key: &[u8]) -> u32 {
    (xxhash_rust::xxh3::xxh3_64(key) >> 32) as u32
}

/// Whether a scan that has come to `cursor` is past the key.
pub(super) fn is_scanned_before(key: &[u8], cursor: u32) -> bool {
    order(key) < cursor
}

#[inline]
fn probe(key: &[u8]) -> u32 {
    static SECRET: LazyLock<(u64, SharedSeed)> =
        LazyLock::new(|| (random_seed(), SharedSeed::from_u64(random_seed())));
    let mut hasher = foldhash::fast::FoldHasher::with_seed(SECRET.0, &SECRET.1);
    hasher.write(key);
    let hash = hasher.finish();
    (hash ^ hash >> 32) as u32
}

/// hashbrown reads both ends of a 64-bit hash.
#[inline]
fn spread(probe: u32) -> u64 {
    u64::from(probe) << 32 | u64::from(probe)
}

#[inline]
fn bucket_hash(item: &impl Keyed) -> u64 {
    spread(probe(item.key()))
}

#[derive(Clone, Debug)]
pub(crate) struct Table<T>(Shape<T>);

#[derive(Clone, Debug)]
enum Shape<T> {
    Single(HashTable<T>),
    Split(Box<Directory<T>>),
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Shape::Single(HashTable::new()))
    }
}

impl<T: Keyed + Clone> Table<T> {
    pub(crate) fn len(&self) -> usize {
        match &self.0 {
            Shape::Single(items) => items.len(),
            Shape::Split(directory) => directory.len,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn segment(&self, index: usize) -> &HashTable<T> {
        match &self.0 {
            Shape::Single(items) => items,
            Shape::Split(directory) => &directory.segments[index].items,
        }
    }

    #[inline]
    fn segment_mut(&mut self, index: usize) -> &mut HashTable<T> {
        match &mut self.0 {
            Shape::Single(items) => items,
            Shape::Split(directory) => &mut directory.segments[index].items,
        }
    }

    fn segment_count(&self) -> usize {
        match &self.0 {
            Shape::Single(_) => 1,
            Shape::Split(directory) => directory.segments.len(),
        }
    }

    /// The order is only computed when there is more than one segment.
    #[inline]
    fn route(&self, order: impl FnOnce() -> u32) -> usize {
        match &self.0 {
            Shape::Single(_) => 0,
            Shape::Split(directory) => directory.route(order()),
        }
    }

    #[inline]
    pub(crate) fn locate(&self, key: &[u8]) -> Option<Position> {
        let segment = self.route(|| order(key));
        let bucket = self.segment(segment).find_bucket_index(spread(probe(key)), |item| item.key() == key)?;
        Some(Position { segment, bucket })
    }

    /// Finds the item with this fingerprint among those that `accept` lets through.
    pub(crate) fn locate_by(
        &self,
        fingerprint: Fingerprint,
        accept: impl Fn(&T) -> bool,
    ) -> Option<Position> {
        let segment = self.route(|| fingerprint.order);
        let is_it = |item: &T| accept(item) && Fingerprint::of(item.key()) == fingerprint;
        Some(Position {
            segment,
            bucket: self.segment(segment).find_bucket_index(spread(fingerprint.probe), is_it)?,
        })
    }

    #[inline]
    pub(crate) fn at(&self, position: Position) -> &T {
        self.segment(position.segment).get_bucket(position.bucket).expect("the position is current")
    }

    /// The item's key must stay the same.
    #[inline]
    pub(crate) fn at_mut(&mut self, position: Position) -> &mut T {
        self.segment_mut(position.segment).get_bucket_mut(position.bucket).expect("the position is current")
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&T> {
        Some(self.at(self.locate(key)?))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        Some(self.at_mut(self.locate(key)?))
    }

    /// Adds an item whose key the table does not have.
    pub(crate) fn insert_new(&mut self, item: T) -> Position {
        debug_assert!(self.locate(item.key()).is_none());
        let mut segment = self.route(|| order(item.key()));
        if self.segment(segment).len() >= SEGMENT_ITEMS {
            self.split(segment);
            segment = self.route(|| order(item.key()));
        }
        if let Shape::Split(directory) = &mut self.0 {
            directory.len += 1;
        }
        let bucket =
            self.segment_mut(segment).insert_unique(bucket_hash(&item), item, bucket_hash).bucket_index();
        Position { segment, bucket }
    }

    fn directory(&mut self) -> &mut Directory<T> {
        if let Shape::Single(items) = &mut self.0 {
            let whole = Segment { start: 0, depth: 0, items: std::mem::take(items).into() };
            self.0 = Shape::Split(Box::new(Directory {
                routes: vec![0],
                len: whole.items.len(),
                segments: vec![whole],
                revisited: 0,
            }));
        }
        let Shape::Split(directory) = &mut self.0 else { unreachable!("it has just been given one") };
        directory
    }

    fn split(&mut self, segment: usize) {
        let directory = self.directory();
        if directory.split(segment) {
            directory.catch_up();
        }
    }

    /// Makes a clone cost one pointer for each segment.
    pub(crate) fn share_parts(&mut self) {
        self.directory().segments.iter_mut().for_each(|segment| segment.items.share());
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Option<T> {
        Some(self.remove_at(self.locate(key)?))
    }

    pub(crate) fn remove_at(&mut self, position: Position) -> T {
        let items = self.segment_mut(position.segment);
        let Ok(occupied) = items.get_bucket_entry(position.bucket) else { panic!("the position is stale") };
        let (item, _) = occupied.remove();
        if items.len() * 8 < items.num_buckets() && items.num_buckets() > 16 {
            items.shrink_to(items.len() * 2, bucket_hash);
        }
        if let Shape::Split(directory) = &mut self.0 {
            directory.len -= 1;
            directory.merge_from(position.segment);
            if let [whole] = &mut directory.segments[..] {
                self.0 = Shape::Single(std::mem::take(&mut *whole.items));
            }
        }
        item
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        (0..self.segment_count()).flat_map(|segment| self.segment(segment).iter())
    }

    /// Any item, each as likely as the next.
    pub(crate) fn random(&self) -> Option<Position> {
        while !self.is_empty() {
            let segment = fastrand::usize(..self.segment_count());
            let items = self.segment(segment);
            let least = if self.segment_count() == 1 { 1 } else { SAMPLED_BUCKETS };
            let bucket = fastrand::usize(..items.num_buckets().max(least));
            if items.get_bucket(bucket).is_some() {
                return Some(Position { segment, bucket });
            }
        }
        None
    }

    /// Visits about `count` items from `cursor` on, and returns the next cursor, 0 at the end. An
    /// item that is there for a whole scan, in this table or a copy elsewhere, is visited exactly once.
    pub(crate) fn scan<'a>(&'a self, cursor: u32, count: usize, mut visit: impl FnMut(&'a T)) -> u32 {
        let (mut from, mut wanted) = (u64::from(cursor), count.clamp(1, u32::MAX as usize) as u64);
        while from < ORDER_SPAN {
            let segment = self.route(|| from as u32);
            let items = self.segment(segment);
            let range = match &self.0 {
                Shape::Single(_) => 0..ORDER_SPAN,
                Shape::Split(directory) => directory.segments[segment].range(),
            };
            let span = ((range.end - range.start) * wanted).div_ceil(items.len().max(1) as u64);
            let until = range.end.min(from.saturating_add(span));
            let whole = (from..until) == range;
            for item in items.iter().filter(|item| whole || (from..until).contains(&order(item.key()).into()))
            {
                wanted = wanted.saturating_sub(1);
                visit(item);
            }
            from = until;
            if wanted == 0 || until < range.end {
                break;
            }
        }
        from as u32
    }
}

/// Extendible hashing: the top bits of a key's order pick a route, which leads to its segment.
#[derive(Clone, Debug)]
struct Directory<T> {
    /// A power of two in length.
    routes: Vec<u32>,
    segments: Vec<Segment<T>>,
    len: usize,
    /// The segment that `catch_up` looked at last.
    revisited: usize,
}

/// The items whose order has the same top `depth` bits as `start`.
#[derive(Clone, Debug)]
struct Segment<T> {
    start: u32,
    depth: u32,
    items: Sharable<HashTable<T>>,
}

impl<T> Segment<T> {
    fn range(&self) -> std::ops::Range<u64> {
        self.start.into()..u64::from(self.start) + (ORDER_SPAN >> self.depth)
    }
}

impl<T: Keyed + Clone> Directory<T> {
    #[inline]
    fn route_index(&self, order: u64) -> usize {
        ((order * self.routes.len() as u64) >> u32::BITS) as usize
    }

    #[inline]
    fn route(&self, order: u32) -> usize {
        self.routes[self.route_index(order.into())] as usize
    }

    fn point_routes_at(&mut self, segment: usize) {
        let range = self.segments[segment].range();
        let routes = self.route_index(range.start)..self.route_index(range.end);
        self.routes[routes].fill(segment as u32);
    }

    /// Keys that arrive in scan order crowd the first segments while the directory is still too small
    /// to split them, and no later key goes there.
    fn catch_up(&mut self) {
        for _ in 0..REVISITED_SEGMENTS {
            let next = (self.revisited + 1) % self.segments.len();
            if self.segments[next].items.len() > SEGMENT_ITEMS && self.split(next) {
                return;
            }
            self.revisited = next;
        }
    }

    /// Returns whether the directory had room for it.
    fn split(&mut self, index: usize) -> bool {
        if 1 << self.segments[index].depth == self.routes.len() {
            if self.routes.len() * MIN_ITEMS_PER_ROUTE > self.len {
                return false;
            }
            self.routes = self.routes.iter().flat_map(|&route| [route, route]).collect();
        }
        let lower = &mut self.segments[index];
        lower.depth += 1;
        let mut upper =
            Segment { start: lower.range().end as u32, depth: lower.depth, items: HashTable::new().into() };
        upper.items.reserve(SEGMENT_ITEMS, bucket_hash);
        for item in std::mem::replace(&mut *lower.items, HashTable::with_capacity(SEGMENT_ITEMS)) {
            let half = if order(item.key()) < upper.start { &mut lower.items } else { &mut upper.items };
            half.insert_unique(bucket_hash(&item), item, bucket_hash);
        }
        self.segments.push(upper);
        self.point_routes_at(self.segments.len() - 1);
        true
    }

    /// Joins a segment with its other half for as long as both are small.
    fn merge_from(&mut self, mut index: usize) {
        while let Segment { start, depth: depth @ 1.., ref items } = self.segments[index]
            && items.len() < MERGED_ITEMS
        {
            let half_bit = 1 << (u32::BITS - depth);
            let other = self.route(start ^ half_bit);
            if self.segments[other].depth != depth
                || self.segments[other].items.len() + items.len() >= MERGED_ITEMS
            {
                return;
            }
            let absorbed = self.segments.swap_remove(index.max(other));
            if index.max(other) < self.segments.len() {
                self.point_routes_at(index.max(other));
            }
            index = index.min(other);
            let merged = &mut self.segments[index];
            (merged.start, merged.depth) = (start & !half_bit, depth - 1);
            for item in absorbed.items.into_inner() {
                merged.items.insert_unique(bucket_hash(&item), item, bucket_hash);
            }
            self.point_routes_at(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    impl Keyed for String {
        fn key(&self) -> &[u8] {
            self.as_bytes()
        }
    }

    fn filled(keys: impl IntoIterator<Item = u32>) -> Table<String> {
        let mut table = Table::default();
        keys.into_iter().for_each(|key| _ = table.insert_new(key.to_string()));
        table
    }

    #[test]
    fn matches_a_model_while_growing_and_shrinking() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut table, mut model) = (Table::default(), BTreeSet::new());
        for insert_percent in [90, 10, 60, 0] {
            for _ in 0..30_000 {
                let key = random.u32(..6000).to_string();
                if random.u32(..100) >= insert_percent {
                    assert_eq!(table.remove(key.as_bytes()), model.take(&key));
                } else if model.insert(key.clone()) {
                    let position = table.insert_new(key.clone());
                    assert_eq!(*table.at(position), key);
                }
            }
            assert_eq!(table.len(), model.len());
            assert_eq!(table.iter().cloned().collect::<BTreeSet<_>>(), model);
            assert!((0..table.segment_count()).all(|segment| table.segment(segment).len() <= SEGMENT_ITEMS));
            assert!(
                model.iter().all(|key| table.locate_by(Fingerprint::of(key.as_bytes()), |_| true).is_some())
            );
        }
        assert_eq!(table.segment_count(), 1);
    }

    #[test]
    fn a_scan_hopping_between_tables_of_other_sizes_sees_each_lasting_item_once() {
        let tables = [filled(0..300), filled(0..20_000), filled((0..2000).rev())];
        let mut random = fastrand::Rng::with_seed(2);
        let (mut cursor, mut seen) = (0, Vec::new());
        loop {
            let before = seen.len();
            cursor = tables[random.usize(..3)].scan(cursor, 10, |key| seen.push(key.parse::<u32>().unwrap()));
            assert!(seen.len() - before < 40);
            if cursor == 0 {
                break;
            }
        }
        seen.retain(|&key| key < 300);
        seen.sort_unstable();
        assert_eq!(seen, (0..300).collect::<Vec<_>>());
        assert_eq!(tables[1].scan(0, usize::MAX, |_| {}), 0);
    }

    #[test]
    fn the_order_never_changes() {
        assert_eq!(order(b""), 0x2D06_8005);
    }

    #[test]
    fn keys_crafted_to_share_an_order_leave_the_directory_small() {
        let table = filled((0..).filter(|key: &u32| order(key.to_string().as_bytes()) >> 24 == 0).take(1500));
        let Shape::Split(directory) = &table.0 else { panic!("not split") };
        assert!(directory.routes.len() <= 2 * table.len() / MIN_ITEMS_PER_ROUTE);
        assert!(table.iter().all(|key| table.get(key.as_bytes()).is_some()));
    }

    #[test]
    fn keys_that_arrive_in_scan_order_leave_no_segment_oversized() {
        let mut keys: Vec<u32> = (0..100_000).collect();
        keys.sort_by_cached_key(|key| order(key.to_string().as_bytes()));
        let table = filled(keys);
        let sizes = (0..table.segment_count()).map(|segment| table.segment(segment).len());
        assert!(sizes.max() <= Some(SEGMENT_ITEMS));
    }

    #[test]
    fn random_picks_are_even() {
        fastrand::seed(3);
        let table = filled(0..1000);
        let mut picks = BTreeMap::new();
        (0..100_000).for_each(|_| *picks.entry(table.at(table.random().unwrap())).or_insert(0) += 1);
        assert_eq!(picks.len(), 1000);
        assert!(picks.values().all(|count| (40..180).contains(count)));
    }
}
