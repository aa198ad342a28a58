//! The list type.

use std::collections::VecDeque;
use std::ops::Range;

pub(crate) use super::packed::End;
use super::packed::Packed;
use crate::store::Collection;
use crate::store::sharable::Sharable;

/// How much one chunk may hold. An element that is larger gets a chunk to itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChunkLimit {
    elements: usize,
    bytes: usize,
}

impl ChunkLimit {
    /// From the value of `list-max-listpack-size`.
    #[inline]
    pub(crate) fn new(setting: i64) -> Self {
        match usize::try_from(setting) {
            Ok(elements) => Self { elements, bytes: 8192 },
            Err(_) => Self { elements: usize::MAX, bytes: 2048 << setting.unsigned_abs().min(5) },
        }
    }

    #[inline]
    fn holds(self, elements: usize, bytes: usize) -> bool {
        elements <= 1 || elements <= self.elements && bytes <= self.bytes
    }

    fn holds_both(self, first: &Packed, second: &Packed) -> bool {
        self.holds(first.len() + second.len(), first.byte_len() + second.byte_len())
    }
}

/// A sequence of byte strings in packed chunks, so that no change moves more than one chunk's bytes.
#[derive(Clone)]
pub(crate) struct List(Form);

#[derive(Clone)]
enum Form {
    Single(Packed),
    Chain(Box<Chain>),
}

/// Two or more chunks, none of them empty.
#[derive(Clone)]
struct Chain {
    chunks: VecDeque<Sharable<Packed>>,
    len: usize,
}

/// A chunk's number, and an index within it.
#[derive(Clone, Copy)]
struct Place {
    chunk: usize,
    index: usize,
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Single(Packed::default()))
    }
}

impl List {
    #[inline]
    fn chunk_count(&self) -> usize {
        match &self.0 {
            Form::Single(_) => 1,
            Form::Chain(chain) => chain.chunks.len(),
        }
    }

    #[inline]
    fn chunk(&self, number: usize) -> &Packed {
        match &self.0 {
            Form::Single(chunk) => chunk,
            Form::Chain(chain) => &chain.chunks[number],
        }
    }

    #[inline]
    fn chunk_at(&self, end: End) -> usize {
        end.range(1, self.chunk_count()).start
    }

    /// Puts `elements` in the place of a range of one chunk.
    #[inline]
    fn splice(&mut self, number: usize, range: Range<usize>, elements: &[&[u8]]) {
        let chunk = match &mut self.0 {
            Form::Single(chunk) => chunk,
            Form::Chain(chain) => {
                chain.len = chain.len + elements.len() - range.len();
                &mut chain.chunks[number]
            }
        };
        chunk.splice(chunk.span(range), elements);
    }

    /// Lets `change` add, remove and rearrange chunks, and then takes the form that suits their number.
    fn rechain<R>(&mut self, change: impl FnOnce(&mut Chain) -> R) -> R {
        let mut chain = match std::mem::take(self).0 {
            Form::Single(chunk) => Box::new(Chain { len: chunk.len(), chunks: [chunk.into()].into() }),
            Form::Chain(chain) => chain,
        };
        let result = change(&mut chain);
        let count = chain.chunks.len();
        if count <= 1 {
            self.0 = Form::Single(chain.pop_chunk(End::Front).unwrap_or_default());
        } else {
            if count < chain.chunks.capacity() / 4 {
                chain.chunks.shrink_to(2 * count);
            }
            self.0 = Form::Chain(chain);
        }
        result
    }

    /// Finds an element that exists, from the nearer end.
    #[inline]
    fn locate(&self, index: usize) -> Place {
        let (mut chunk, mut start) = (0, 0);
        if index <= self.len() / 2 {
            while index >= start + self.chunk(chunk).len() {
                start += self.chunk(chunk).len();
                chunk += 1;
            }
        } else {
            (chunk, start) = (self.chunk_count(), self.len());
            while index < start {
                chunk -= 1;
                start -= self.chunk(chunk).len();
            }
        }
        Place { chunk, index: index - start }
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        (0..self.chunk_count()).flat_map(|number| self.chunk(number).iter())
    }

    /// The elements from an index on; none if there is no such index.
    pub(crate) fn iter_from(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        (index < self.len()).then(|| self.locate(index)).into_iter().flat_map(|place| {
            let (first, later) = (self.chunk(place.chunk), place.chunk + 1..self.chunk_count());
            first
                .within(first.span(place.index..first.len()))
                .chain(later.flat_map(|number| self.chunk(number).iter()))
        })
    }

    #[inline]
    pub(crate) fn peek(&self, end: End) -> Option<&[u8]> {
        end.walk(self.chunk(self.chunk_at(end)).iter()).next()
    }

    #[inline]
    pub(crate) fn push(&mut self, end: End, element: &[u8], limit: ChunkLimit) {
        let number = self.chunk_at(end);
        let chunk = self.chunk(number);
        if limit.holds(chunk.len() + 1, chunk.byte_len() + Packed::size_of(&[element])) {
            return self.splice(number, end.range(0, chunk.len()), &[element]);
        }
        self.rechain(|chain| {
            chain.push_chunk(end, Packed::from_iter([element]));
            chain.len += 1;
        });
    }

    /// Removes `count` elements at one end, or all if there are fewer.
    #[inline]
    pub(crate) fn discard(&mut self, end: End, mut count: usize) {
        if count >= self.chunk(self.chunk_at(end)).len() && self.chunk_count() > 1 {
            self.rechain(|chain| {
                while let Some(chunk) = chain.pop_chunk(end) {
                    if chunk.len() > count {
                        return chain.push_chunk(end, chunk);
                    }
                    count -= chunk.len();
                    chain.len -= chunk.len();
                }
            });
        }
        let number = self.chunk_at(end);
        self.splice(number, end.range(count, self.chunk(number).len()), &[]);
    }

    /// Replaces an element that exists.
    pub(crate) fn set(&mut self, index: usize, element: &[u8], limit: ChunkLimit) {
        self.put(self.locate(index), 1, element, limit);
    }

    /// Inserts before an element that exists, or after the last.
    pub(crate) fn insert(&mut self, index: usize, element: &[u8], limit: ChunkLimit) {
        if index == self.len() {
            self.push(End::Back, element, limit);
        } else {
            self.put(self.locate(index), 0, element, limit);
        }
    }

    /// Puts an element in the place of `replaced` others. A chunk that gets too large is cut around it.
    fn put(
        &mut self,
        Place { chunk: number, index }: Place,
        replaced: usize,
        element: &[u8],
        limit: ChunkLimit,
    ) {
        self.splice(number, index..index + replaced, &[element]);
        if limit.holds(self.chunk(number).len(), self.chunk(number).byte_len()) {
            return;
        }
        self.rechain(|chain| {
            let after = chain.chunks[number].split_off(index + 1);
            let middle = chain.chunks[number].split_off(index);
            chain.chunks.insert(number + 1, middle.into());
            chain.chunks.insert(number + 2, after.into());
            (number.max(1)..chain.chunks.len().min(number + 4))
                .rev()
                .for_each(|later| chain.join(later, limit));
        });
    }

    /// Removes up to `most` elements that equal `element`, nearest to `end` first, and returns how many.
    pub(crate) fn remove_equal(&mut self, element: &[u8], end: End, most: usize, limit: ChunkLimit) -> usize {
        if let Form::Single(chunk) = &mut self.0 {
            return chunk.remove_equal(element, end, most);
        }
        self.rechain(|chain| {
            // Chunks are set aside and put back, so that dropping or joining one never shifts the others.
            let (mut searched, mut removed) = (Vec::new(), 0);
            while removed < most
                && let Some(mut chunk) = chain.pop_chunk(end)
            {
                removed += chunk.remove_equal(element, end, most - removed);
                searched.push(chunk);
            }
            for chunk in searched.into_iter().rev() {
                chain.push_chunk(end, chunk);
                if chain.chunks.len() > 1 {
                    chain.join(end.range(2, chain.chunks.len()).start + 1, limit);
                }
            }
            chain.len -= removed;
            removed
        })
    }
}

/// These move chunks, and leave `len` to the caller.
impl Chain {
    fn push_chunk(&mut self, end: End, chunk: Packed) {
        match end {
            End::Front => self.chunks.push_front(chunk.into()),
            End::Back => self.chunks.push_back(chunk.into()),
        }
    }

    fn pop_chunk(&mut self, end: End) -> Option<Packed> {
        match end {
            End::Front => self.chunks.pop_front(),
            End::Back => self.chunks.pop_back(),
        }
        .map(Sharable::into_inner)
    }

    /// Makes one chunk of chunk `later` and the one before it, if either is empty or they fit together.
    fn join(&mut self, later: usize, limit: ChunkLimit) {
        let (first, second) = (&self.chunks[later - 1], &self.chunks[later]);
        if first.len() == 0 {
            self.chunks.remove(later - 1);
        } else if (second.len() == 0 || limit.holds_both(first, second))
            && let Some(second) = self.chunks.remove(later)
        {
            self.chunks[later - 1].append(&second);
        }
    }
}

impl Collection for List {
    fn share_parts(&mut self) {
        if let Form::Chain(chain) = &mut self.0 {
            chain.chunks.iter_mut().for_each(Sharable::share);
        }
    }

    #[inline]
    fn len(&self) -> usize {
        match &self.0 {
            Form::Single(chunk) => chunk.len(),
            Form::Chain(chain) => chain.len,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Single(_) => "listpack",
            Form::Chain(_) => "quicklist",
        }
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Single(chunk) => chunk.memory_usage(),
            Form::Chain(chain) => {
                let sizes = chain.chunks.iter().map(|chunk| chunk.memory_usage());
                let frame = size_of::<Chain>() + chain.chunks.capacity() * size_of::<Packed>();
                frame + super::extrapolate(sizes, chain.chunks.len(), samples)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes one random change to both.
    fn change(list: &mut List, model: &mut Vec<Vec<u8>>, limit: ChunkLimit, random: &mut fastrand::Rng) {
        let len = if random.u8(..20) == 0 { random.choice([1500, 9000]).unwrap() } else { random.usize(..3) };
        let (element, index) = (vec![random.u8(..4); len], random.usize(..=model.len()));
        let end = random.choice([End::Front, End::Back]).unwrap();
        let count = if random.u8(..12) == 0 { random.usize(..40) } else { random.usize(..3) };
        match random.u8(..10) {
            0 => {
                list.discard(end, count);
                model.drain(end.range(count, model.len()));
            }
            1 => {
                let equal = end.walk(0..model.len()).filter(|&index| model[index] == element);
                let mut doomed: Vec<_> = equal.take(count).collect();
                assert_eq!(list.remove_equal(&element, end, count, limit), doomed.len());
                doomed.sort_unstable();
                doomed.iter().rev().for_each(|&index| _ = model.remove(index));
            }
            2 if index < model.len() => {
                list.set(index, &element, limit);
                model[index] = element;
            }
            3..6 => {
                list.insert(index, &element, limit);
                model.insert(index, element);
            }
            _ => {
                list.push(end, &element, limit);
                model.insert(end.range(0, model.len()).start, element);
            }
        }
    }

    #[test]
    fn matches_a_model_under_every_kind_of_limit() {
        let mut random = fastrand::Rng::with_seed(1);
        for setting in [0, 1, 2, 5, 128, -1, -2, -100].repeat(4) {
            let (mut list, mut model, limit) = (List::default(), Vec::new(), ChunkLimit::new(setting));
            for _ in 0..300 {
                change(&mut list, &mut model, limit, &mut random);
                let index = random.usize(..=model.len());
                assert!(
                    list.iter().rev().eq(model.iter().rev()) && list.iter_from(index).eq(&model[index..])
                );
                assert_eq!(
                    (list.len(), list.peek(End::Back)),
                    (model.len(), model.last().map(Vec::as_slice))
                );
                for chunk in (0..list.chunk_count()).map(|number| list.chunk(number)) {
                    assert!(limit.holds(chunk.len(), chunk.byte_len()));
                    assert!(chunk.len() > 0 || list.encoding() == "listpack");
                }
            }
        }
    }

    #[test]
    fn changes_in_the_middle_leave_chunks_well_filled() {
        let (mut list, limit) = (List::default(), ChunkLimit::new(20));
        let mut random = fastrand::Rng::with_seed(2);
        for step in 0..4000 {
            list.insert(random.usize(..=step), if step % 10 == 0 { b"keep" } else { b"drop" }, limit);
        }
        assert!(list.chunk_count() <= 400);
        assert_eq!(list.remove_equal(b"drop", End::Back, usize::MAX, limit), 3600);
        assert!(list.chunk_count() <= 40);
    }
}
