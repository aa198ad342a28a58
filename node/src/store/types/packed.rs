//! A sequence of byte strings in one allocation: a small collection, or one part of a long list.
//!
//! Each element is its length, its bytes, and its length mirrored, so the sequence can be walked from
//! either end. A length takes seven bits to a byte. Room before the first element makes both ends cheap.

use std::ops::Range;

/// No setting makes a collection stay packed beyond this, which keeps counts within 32 bits.
const MAX_BYTES: usize = 1 << 30;
const MORE: u8 = 0x80;

/// Up to what size a collection stays packed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) entries: usize,
    pub(crate) element_bytes: usize,
}

impl Limits {
    /// Whether `packed` may take `elements`, after which the collection has `entries` entries.
    #[inline]
    pub(crate) fn admit(self, packed: &Packed, entries: usize, elements: &[&[u8]]) -> bool {
        entries <= self.entries
            && elements.iter().all(|element| element.len() <= self.element_bytes)
            && packed.byte_len() + Packed::size_of(elements) <= MAX_BYTES
    }
}

/// One end of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

impl End {
    fn opposite(self) -> Self {
        if self == Self::Front { Self::Back } else { Self::Front }
    }

    /// The indexes of the `count` elements at this end of `len`, or of all if there are fewer.
    #[inline]
    pub(crate) fn range(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Front => 0..count.min(len),
            Self::Back => len.saturating_sub(count)..len,
        }
    }

    /// Walks `items` from this end.
    #[inline]
    pub(crate) fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || if self == Self::Front { items.next() } else { items.next_back() })
    }
}

/// Byte strings in the order in which they were put.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packed {
    bytes: Vec<u8>,
    /// The unused bytes before the first element.
    headroom: u32,
    len: u32,
}

/// A run of elements, or the gap between two, until the sequence next changes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    start: usize,
    end: usize,
    len: usize,
}

impl Packed {
    /// The bytes that these elements take when packed.
    #[inline]
    pub(crate) fn size_of(elements: &[&[u8]]) -> usize {
        elements.iter().map(|element| element.len() + 2 * length_width(element.len())).sum()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn byte_len(&self) -> usize {
        self.content().len()
    }

    pub(crate) fn memory_usage(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    fn content(&self) -> &[u8] {
        &self.bytes[self.headroom as usize..]
    }

    #[inline]
    pub(crate) fn iter(&self) -> Iter<'_> {
        Iter { rest: self.content(), len: self.len() }
    }

    /// The elements two at a time.
    pub(crate) fn pairs(&self) -> Pairs<'_> {
        Pairs(self.iter())
    }

    #[inline]
    pub(crate) fn within(&self, span: Span) -> Iter<'_> {
        Iter { rest: &self.content()[span.start..span.end], len: span.len }
    }

    /// The elements at these indexes, which must exist. An empty range is the gap before its start.
    #[inline]
    pub(crate) fn span(&self, range: Range<usize>) -> Span {
        Span { start: self.offset_of(range.start), end: self.offset_of(range.end), len: range.len() }
    }

    /// Walks from the nearer end.
    #[inline]
    fn offset_of(&self, index: usize) -> usize {
        let mut walk = self.iter();
        if index <= self.len() / 2 {
            (0..index).for_each(|_| _ = walk.next());
            self.byte_len() - walk.rest.len()
        } else {
            (index..self.len()).for_each(|_| _ = walk.next_back());
            walk.rest.len()
        }
    }

    /// Takes the elements `GROUP` at a time, and finds the group that starts with `key`.
    #[inline]
    pub(crate) fn find<const GROUP: usize>(&self, key: &[u8]) -> Option<Span> {
        let (mut walk, total) = (self.iter(), self.byte_len());
        loop {
            let start = total - walk.rest.len();
            let first = walk.next()?;
            (1..GROUP).for_each(|_| _ = walk.next());
            // Names in one collection tend to share their length and their beginning.
            if first.last() == key.last() && first == key {
                return Some(Span { start, end: total - walk.rest.len(), len: GROUP });
            }
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, elements: &[&[u8]]) {
        self.splice(Span { start: self.byte_len(), end: self.byte_len(), len: 0 }, elements);
    }

    /// Puts `elements` in the place of a span. With none it removes, and into a gap it inserts.
    pub(crate) fn splice(&mut self, span: Span, elements: &[&[u8]]) {
        let (old_size, new_size) = (span.end - span.start, Self::size_of(elements));
        if span.start == 0 && span.end < self.byte_len() {
            self.resize_front(old_size, new_size);
        } else {
            self.resize_before(span.end, old_size, new_size);
        }
        let mut place = &mut self.bytes[self.headroom as usize + span.start..];
        for element in elements {
            place = write_element(place, element);
        }
        self.len = (self.len() - span.len + elements.len()) as u32;
        if new_size < old_size && self.byte_len() < self.bytes.capacity() / 4 {
            self.shrink();
        }
    }

    /// Removes up to `most` elements that equal `element`, nearest to `end` first, and returns how many.
    pub(super) fn remove_equal(&mut self, element: &[u8], end: End, most: usize) -> usize {
        let (size, mut passed) = (Self::size_of(&[element]), 0);
        for removed in 0..most {
            let total = self.byte_len();
            let mut walk =
                Iter { rest: &self.content()[end.opposite().range(total - passed, total)], len: self.len() };
            if !end.walk(&mut walk).any(|other| other == element) {
                return removed;
            }
            passed = total - walk.rest.len() - size;
            let start = if end == End::Front { passed } else { walk.rest.len() };
            self.splice(Span { start, end: start + size, len: 1 }, &[]);
        }
        most
    }

    /// Cuts off the elements from `index` on.
    pub(super) fn split_off(&mut self, index: usize) -> Self {
        let span = self.span(index..self.len());
        let tail = Self { bytes: self.within(span).rest.to_vec(), headroom: 0, len: span.len as u32 };
        self.splice(span, &[]);
        self.shrink();
        tail
    }

    pub(super) fn append(&mut self, other: &Self) {
        let (start, size) = (self.byte_len(), other.byte_len());
        self.resize_before(start, 0, size);
        self.bytes[self.headroom as usize + start..].copy_from_slice(other.content());
        self.len += other.len;
    }

    /// Turns the first `old_size` bytes into `new_size`, leaving the rest in place if there is room.
    fn resize_front(&mut self, old_size: usize, new_size: usize) {
        let mut kept_from = self.headroom as usize + old_size;
        if kept_from < new_size {
            let kept = kept_from..self.bytes.len();
            let size = size_class(new_size + kept.len()).max(self.bytes.capacity());
            self.bytes.reserve_exact(size - self.bytes.len());
            self.bytes.resize(size, 0);
            kept_from = size - kept.len();
            self.bytes.copy_within(kept, kept_from);
        }
        self.headroom = u32::try_from(kept_from - new_size).unwrap_or_else(|_| {
            self.bytes.drain(..kept_from - new_size);
            0
        });
    }

    /// Turns the `old_size` bytes before `end` into `new_size`, by moving what follows them.
    fn resize_before(&mut self, end: usize, old_size: usize, new_size: usize) {
        if self.bytes.len() - old_size + new_size > self.bytes.capacity() {
            self.drop_headroom();
            let size = size_class(self.bytes.len() - old_size + new_size);
            self.bytes.reserve_exact(size - self.bytes.len());
        }
        let tail = self.headroom as usize + end..self.bytes.len();
        let (moved_to, size) = (tail.start - old_size + new_size, tail.end - old_size + new_size);
        self.bytes.resize(size.max(tail.end), 0);
        if old_size != new_size {
            self.bytes.copy_within(tail, moved_to);
        }
        self.bytes.truncate(size);
    }

    fn drop_headroom(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.headroom) as usize);
    }

    /// Gives spare room back.
    fn shrink(&mut self) {
        self.drop_headroom();
        self.bytes.shrink_to(size_class(self.bytes.len()));
    }
}

impl<'a> FromIterator<&'a [u8]> for Packed {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(elements: I) -> Self {
        let mut packed = Self::default();
        elements.into_iter().for_each(|element| packed.push(&[element]));
        packed
    }
}

/// Two byte strings in one allocation of their exact size.
#[derive(Clone, Debug)]
pub(crate) struct Pair(Box<[u8]>);

impl Pair {
    #[inline]
    pub(super) fn new(first: &[u8], second: &[u8]) -> Self {
        let mut bytes = vec![0; Packed::size_of(&[first]) + second.len()];
        write_element(&mut bytes, first).copy_from_slice(second);
        Self(bytes.into())
    }

    #[inline]
    pub(crate) fn parts(&self) -> (&[u8], &[u8]) {
        let mut walk = Iter { rest: &self.0, len: 1 };
        (walk.next().unwrap_or_default(), walk.rest)
    }

    #[inline]
    pub(super) fn set_second(&mut self, second: &[u8]) {
        let (first, old) = self.parts();
        if old.len() == second.len() {
            let start = self.0.len() - second.len();
            self.0[start..].copy_from_slice(second);
        } else {
            *self = Self::new(first, second);
        }
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.0.len().next_multiple_of(16)
    }
}

/// Allocators round up to four sizes per doubling, so this much room to grow comes free.
#[inline]
fn size_class(size: usize) -> usize {
    size.next_multiple_of((size.next_power_of_two() / 8).clamp(16, 64 * 1024))
}

#[inline]
fn length_width(len: usize) -> usize {
    (len | 1).ilog2() as usize / 7 + 1
}

/// Returns what is left of `place`.
#[inline]
fn write_element<'a>(place: &'a mut [u8], element: &[u8]) -> &'a mut [u8] {
    let width = length_width(element.len());
    let (place, rest) = place.split_at_mut(element.len() + 2 * width);
    for index in 0..width {
        let byte = (element.len() >> (7 * index)) as u8 & !MORE | if index + 1 < width { MORE } else { 0 };
        (place[index], place[place.len() - 1 - index]) = (byte, byte);
    }
    place[width..width + element.len()].copy_from_slice(element);
    rest
}

/// A length and its width in bytes.
#[inline]
fn read_length<'a>(mut bytes: impl Iterator<Item = &'a u8>) -> Option<(usize, usize)> {
    let mut byte = *bytes.next()?;
    let (mut len, mut width) = (usize::from(byte & !MORE), 1);
    while byte & MORE != 0 {
        byte = *bytes.next()?;
        len |= usize::from(byte & !MORE) << (7 * width);
        width += 1;
    }
    Some((len, width))
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Iter<'a> {
    rest: &'a [u8],
    len: usize,
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, width) = read_length(self.rest.iter())?;
        let (framed, rest) = self.rest.split_at(len + 2 * width);
        (self.rest, self.len) = (rest, self.len - 1);
        Some(&framed[width..width + len])
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (len, width) = read_length(self.rest.iter().rev())?;
        let (rest, framed) = self.rest.split_at(self.rest.len() - len - 2 * width);
        (self.rest, self.len) = (rest, self.len - 1);
        Some(&framed[width..width + len])
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[derive(Clone, Debug)]
pub(crate) struct Pairs<'a>(pub(crate) Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len / 2, Some(self.0.len / 2))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}

impl ExactSizeIterator for Pairs<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_a_model_under_random_splices() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut packed, mut model) = (Packed::default(), Vec::<Vec<u8>>::new());
        for _ in 0..10_000 {
            let start = random.choice([0, model.len(), random.clone().usize(..=model.len())]).unwrap();
            let most = if random.u8(..50) == 0 { model.len() } else { 2 };
            let range = start..model.len().min(start + random.usize(..=most));
            let new: Vec<_> = (0..random.usize(..3))
                .map(|_| vec![random.u8(..); random.choice([0, 1, 1, 5, 127, 128, 16383, 16384]).unwrap()])
                .collect();
            assert!(packed.within(packed.span(range.clone())).eq(&model[range.clone()]));
            packed.splice(packed.span(range.clone()), &new.iter().map(Vec::as_slice).collect::<Vec<_>>());
            model.splice(range, new);
            assert_eq!(packed.iter().len(), model.len());
            assert!(packed.iter().eq(&model) && packed.iter().rev().eq(model.iter().rev()));
            assert!(packed.memory_usage() <= 4 * packed.byte_len() + 16);
        }
    }

    #[test]
    fn only_the_first_of_a_group_is_a_key() {
        let packed: Packed = ["a", "b", "b", "c"].map(str::as_bytes).into_iter().collect();
        assert!(packed.within(packed.find::<2>(b"b").unwrap()).eq([b"b", b"c"]));
        assert!(packed.find::<2>(b"c").is_none() && packed.find::<1>(b"c").is_some());
        assert_eq!(packed.pairs().next_back(), Some((&b"b"[..], &b"c"[..])));
    }
}
