//! What a link has yet to write. A large request stays in its client's pipeline, and is written from there.

use std::collections::VecDeque;

use slotwise_common::buffer::ByteQueue;

/// Below this, a copy costs less than a write of its own.
pub(crate) const UNCOPIED_BYTES: usize = 64 * 1024;

/// An entry of a client's pipeline. It keeps its request until that is answered, or its link has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lender {
    pub(crate) client: usize,
    pub(crate) sequence: u64,
}

/// Positions count the bytes of the whole connection.
#[derive(Default)]
pub(super) struct Outbox {
    copied: ByteQueue,
    /// With the position at which each starts.
    loans: VecDeque<(u64, Lender)>,
    written: u64,
    end: u64,
}

impl Outbox {
    pub(super) fn is_empty(&self) -> bool {
        self.written == self.end
    }

    pub(super) fn written(&self) -> u64 {
        self.written
    }

    /// Gives the position at which it ends.
    #[inline]
    pub(super) fn push(&mut self, request: &[u8], lender: Option<Lender>) -> u64 {
        match lender.filter(|_| request.len() >= UNCOPIED_BYTES) {
            Some(lender) => self.loans.push_back((self.end, lender)),
            None => self.copied.tail().extend_from_slice(request),
        }
        self.end += request.len() as u64;
        self.end
    }

    /// Hands the next run of bytes to `write`, which leaves what it has not taken.
    pub(super) fn write_with<'a, R>(
        &mut self,
        borrow: impl FnOnce(Lender) -> &'a [u8],
        write: impl FnOnce(&mut &[u8]) -> R,
    ) -> R {
        let (mut rest, is_lent) = match self.loans.front().copied() {
            Some((start, lender)) if start <= self.written => {
                (&borrow(lender)[(self.written - start) as usize..], true)
            }
            Some((start, _)) => (&self.copied.pending()[..(start - self.written) as usize], false),
            None => (self.copied.pending(), false),
        };
        let offered = rest.len();
        let outcome = write(&mut rest);
        let taken = offered - rest.len();
        self.written += taken as u64;
        if !is_lent {
            self.copied.consume(taken);
        } else if taken == offered {
            self.loans.pop_front();
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_come_out_whole_and_in_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let request = |number| {
            vec![number; random.choice([1, 90, UNCOPIED_BYTES - 1, UNCOPIED_BYTES, 100_000]).unwrap()]
        };
        let requests: Vec<_> = (0..200).map(request).collect();
        let (mut outbox, mut wire, mut pushed) = (Outbox::default(), Vec::new(), 0);
        while pushed < requests.len() || !outbox.is_empty() {
            if pushed < requests.len() && random.u8(..3) == 0 {
                outbox.push(
                    &requests[pushed],
                    (pushed % 5 > 0).then_some(Lender { client: pushed, sequence: 0 }),
                );
                pushed += 1;
            } else {
                let take = |bytes: &mut &[u8]| {
                    wire.extend_from_slice(
                        bytes.split_off(..random.usize(..80_000).min(bytes.len())).unwrap(),
                    )
                };
                outbox.write_with(|lender| &requests[lender.client], take);
            }
            assert_eq!(outbox.written(), wire.len() as u64);
        }
        assert!(wire == requests.concat());
    }
}
