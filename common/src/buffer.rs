//! Socket buffers. An idle connection holds no memory: it borrows from its thread's pool.

use std::cell::RefCell;
use std::io;

use crate::socket::Socket;

const FRESH_CAPACITY: usize = 16 * 1024;
const MIN_READ_SPACE: usize = 4 * 1024;
/// The most room that is made at once for bytes that the system has already received.
const MAX_READ_AHEAD: usize = 1024 * 1024;
/// The most memory that a thread keeps for reuse, and the largest buffer among it.
const POOL_BYTES: usize = 16 * 1024 * 1024;
const MAX_POOLED_CAPACITY: usize = 4 * 1024 * 1024;

#[derive(Default)]
struct Pool {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

/// An empty buffer with room in it, the most recently used first since that one is still in cache.
pub fn lease() -> Vec<u8> {
    let pooled =
        POOL.with_borrow_mut(|pool| pool.buffers.pop().inspect(|buffer| pool.bytes -= buffer.capacity()));
    pooled.unwrap_or_else(|| Vec::with_capacity(FRESH_CAPACITY))
}

/// Hands a buffer back for reuse.
pub fn release(mut buffer: Vec<u8>) {
    if (FRESH_CAPACITY..=MAX_POOLED_CAPACITY).contains(&buffer.capacity()) {
        POOL.with_borrow_mut(|pool| {
            if pool.bytes + buffer.capacity() <= POOL_BYTES {
                buffer.clear();
                pool.bytes += buffer.capacity();
                pool.buffers.push(buffer);
            }
        });
    }
}

/// Bytes that are appended at the back and consumed from the front.
#[derive(Debug, Default)]
pub struct ByteQueue {
    bytes: Vec<u8>,
    consumed: usize,
}

impl ByteQueue {
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.consumed
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The vector to append to. What it already holds must stay as it is, and keeps its place until more is consumed.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = lease();
        } else if self.consumed >= FRESH_CAPACITY && self.consumed >= self.len() {
            // Moving no more than was consumed keeps the cost per byte constant.
            self.compact();
        }
        &mut self.bytes
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.consumed += len;
        if self.consumed >= self.bytes.len() {
            self.clear();
        }
    }

    pub fn clear(&mut self) {
        self.consumed = 0;
        release(std::mem::take(&mut self.bytes));
    }

    fn compact(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.consumed));
    }

    /// Reads what the socket has, once. `Ok(0)` is the end of the stream, and `WouldBlock` means
    /// nothing has arrived. The buffer grows with the bytes received, never by a declared length.
    pub fn read_from(&mut self, socket: &Socket) -> io::Result<usize> {
        if self.tail().spare_capacity_mut().len() < MIN_READ_SPACE {
            if self.consumed >= self.len() {
                self.compact();
            }
            if self.bytes.spare_capacity_mut().len() < MIN_READ_SPACE {
                // Doubling step by step would copy a large value once more.
                self.bytes
                    .reserve(self.len() + 2 * socket.waiting_bytes().clamp(MIN_READ_SPACE, MAX_READ_AHEAD));
            }
        }
        let outcome = socket.read_into(&mut self.bytes);
        if self.is_empty() {
            self.clear();
        }
        outcome
    }

    /// Writes as much as the socket takes now, and returns how much that was.
    pub fn write_to(&mut self, socket: &Socket) -> io::Result<usize> {
        let mut rest = self.pending();
        let outcome = socket.write_from(&mut rest);
        let written = self.len() - rest.len();
        self.consume(written);
        outcome.map(|()| written)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn behaves_as_a_queue_and_keeps_little_that_is_consumed() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut queue, mut model) = (ByteQueue::default(), VecDeque::new());
        for round in 0..2000u32 {
            let added = vec![round as u8; random.usize(..9000)];
            queue.tail().extend(&added);
            model.extend(added);
            let taken = random.usize(..=model.len().min(12_000));
            queue.consume(taken);
            model.drain(..taken);
            assert!(queue.pending() == model.make_contiguous());
            assert!(queue.tail().len() - model.len() <= model.len().max(FRESH_CAPACITY));
        }
        queue.consume(model.len());
        assert_eq!(queue.bytes.capacity(), 0);
    }
}
