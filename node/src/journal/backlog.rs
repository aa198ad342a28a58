//! The latest part of the stream, in memory, for replicas.

use std::collections::VecDeque;
use std::ops::Range;
use std::task::Waker;

use super::Offset;
use crate::store::Overhead;

const CHUNK_BYTES: usize = 32 * 1024;

struct Reader {
    id: u64,
    offset: Offset,
    waker: Option<Waker>,
}

/// Keeps `capacity` bytes, and beyond that whatever a reader has yet to read.
pub(super) struct Backlog {
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
    span: Range<Offset>,
    pub(super) capacity: usize,
    readers: Vec<Reader>,
    overhead: Overhead,
}

impl Backlog {
    pub(super) fn starting_at(offset: Offset, capacity: usize) -> Self {
        let (chunks, readers, overhead) = Default::default();
        Self { chunks, span: offset..offset, capacity, readers, overhead }
    }

    pub(super) fn span(&self) -> Range<Offset> {
        self.span.clone()
    }

    #[inline]
    pub(super) fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let Some(chunk) = self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK_BYTES) else {
                let chunk = self.trim().unwrap_or_else(|| Vec::with_capacity(CHUNK_BYTES));
                self.chunks.push_back(chunk);
                self.overhead.set(self.chunks.len() * CHUNK_BYTES);
                continue;
            };
            let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - chunk.len()));
            chunk.extend_from_slice(fitting);
            self.span.end += fitting.len() as u64;
            bytes = rest;
        }
    }

    /// Gives one of the chunks that it has dropped, for reuse.
    pub(super) fn trim(&mut self) -> Option<Vec<u8>> {
        let unread = self.readers.iter().map(|reader| reader.offset);
        let needed = unread.fold(self.span.end.saturating_sub(self.capacity as u64), Offset::min);
        let mut spare = None;
        while self.span.start + CHUNK_BYTES as u64 <= needed {
            self.span.start += CHUNK_BYTES as u64;
            spare = self.chunks.pop_front();
        }
        self.overhead.set(self.chunks.len() * CHUNK_BYTES);
        spare.iter_mut().for_each(Vec::clear);
        spare
    }

    /// Returns whether what follows `offset` is still there.
    pub(super) fn add_reader(&mut self, id: u64, offset: Offset) -> bool {
        let is_kept = (self.span.start..=self.span.end).contains(&offset);
        self.readers.extend(is_kept.then_some(Reader { id, offset, waker: None }));
        is_kept
    }

    pub(super) fn remove_reader(&mut self, id: u64) {
        self.readers.retain(|reader| reader.id != id);
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.readers.is_empty()
    }

    pub(super) fn unread(&self, id: u64) -> Option<u64> {
        Some(self.span.end - self.readers.iter().find(|reader| reader.id == id)?.offset)
    }

    /// Moves whole chunks to `out` until it has `wanted` bytes. If there are none, the next ones wake `waker`.
    pub(super) fn read(&mut self, id: u64, wanted: usize, out: &mut Vec<u8>, waker: &Waker) -> Option<()> {
        let reader = self.readers.iter_mut().find(|reader| reader.id == id)?;
        if reader.offset == self.span.end {
            reader.waker = Some(waker.clone());
        }
        while reader.offset < self.span.end && out.len() < wanted {
            let place = (reader.offset - self.span.start) as usize;
            let bytes = &self.chunks[place / CHUNK_BYTES][place % CHUNK_BYTES..];
            out.extend_from_slice(bytes);
            reader.offset += bytes.len() as u64;
        }
        Some(())
    }

    #[inline]
    pub(super) fn wake_readers(&mut self) {
        self.readers.iter_mut().filter_map(|reader| reader.waker.take()).for_each(Waker::wake);
    }

    pub(super) fn dismiss_readers(&mut self) {
        self.wake_readers();
        self.readers.clear();
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.dismiss_readers();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_gets_every_byte_and_little_else_is_kept() {
        const START: usize = 1000;
        const CAPACITY: usize = 50_000;
        let mut random = fastrand::Rng::with_seed(1);
        let mut backlog = Backlog::starting_at(START as u64, CAPACITY);
        let (mut stream, mut read) = (Vec::new(), Vec::new());
        assert!(backlog.add_reader(1, START as u64));
        for _ in 0..500 {
            let bytes: Vec<_> =
                (0..random.usize(..70_000) >> random.u32(..12)).map(|_| random.u8(..)).collect();
            backlog.append(&bytes);
            stream.extend(bytes);
            backlog.read(1, read.len() + random.usize(..20_000), &mut read, Waker::noop()).unwrap();
            backlog.trim();
            let (kept, unread) =
                ((backlog.span.end - backlog.span.start) as usize, stream.len() - read.len());
            assert!(kept >= CAPACITY.min(stream.len()) && kept < CAPACITY.max(unread) + CHUNK_BYTES);
            assert_eq!(backlog.unread(1), Some(unread as u64));
        }
        backlog.read(1, usize::MAX, &mut read, Waker::noop()).unwrap();
        assert!(read == stream);
        let span = backlog.span();
        assert_eq!(
            [span.start - 1, span.start, span.end, span.end + 1].map(|at| backlog.add_reader(2, at)),
            [false, true, true, false]
        );
    }
}
