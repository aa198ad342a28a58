//! The sparse form: runs of equal registers. `00llllll` and `01llllll llllllll` are runs of zeros,
//! and `1rrrrrll` is a run of a rank; lengths and ranks are stored less one.

use std::ops::Range;

use smallvec::SmallVec;

use super::REGISTER_COUNT;
use super::sketch::Invalid;

const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_LEN: usize = 64;
/// After a change, equal neighbours are joined within so many steps from the run before it.
/// Redis looks exactly as far, which keeps the bytes the same.
const JOINING_STEPS: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// The run at `offset`, and where the next one begins.
    #[inline]
    fn at(bytes: &[u8], offset: usize) -> Option<(Self, usize)> {
        let first = *bytes.get(offset)?;
        let (rank, len, width) = match first {
            ..0x40 => (0, first.into(), 1),
            0x40..0x80 => (0, u16::from_be_bytes([first & 0x3F, *bytes.get(offset + 1).unwrap_or(&0)]), 2),
            0x80.. => ((first >> 2 & 0x1F) + 1, (first & 3).into(), 1),
        };
        Some((Self { rank, len: usize::from(len) + 1 }, bytes.len().min(offset + width)))
    }

    /// At most two bytes, and none for an empty run.
    fn encode(self) -> SmallVec<[u8; 2]> {
        match self {
            Self { len: 0, .. } => SmallVec::new(),
            Self { rank: 0, len: ..=MAX_SHORT_LEN } => SmallVec::from_slice(&[self.len as u8 - 1]),
            Self { rank: 0, len } => SmallVec::from_buf((0x4000 | (len as u16 - 1)).to_be_bytes()),
            Self { rank, len } => SmallVec::from_slice(&[0x80 | (rank - 1) << 2 | (len as u8 - 1)]),
        }
    }
}

pub(super) fn all_zero() -> impl IntoIterator<Item = u8> {
    Run { rank: 0, len: REGISTER_COUNT }.encode()
}

/// Shows `visit` the registers of each run, and their rank.
pub(super) fn walk(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result<(), Invalid> {
    let (mut index, mut offset) = (0, 0);
    while let Some((run, next)) = Run::at(body, offset) {
        let end = Some(index + run.len).filter(|&end| end <= REGISTER_COUNT).ok_or(Invalid::Registers)?;
        visit(index..end, run.rank);
        (index, offset) = (end, next);
    }
    if index == REGISTER_COUNT { Ok(()) } else { Err(Invalid::Registers) }
}

pub(super) enum Raise {
    Done,
    /// The register is that high already.
    Needless,
    /// It takes the dense form.
    Impossible,
}

/// Raises a register among the runs that begin at `start`, without letting `text` grow past `max_len`.
pub(super) fn raise(
    text: &mut Vec<u8>,
    start: usize,
    index: usize,
    rank: u8,
    max_len: usize,
) -> Result<Raise, Invalid> {
    if rank > MAX_RANK {
        return Ok(Raise::Impossible);
    }
    let (mut previous, mut offset, mut before) = (start, start, index);
    let (run, end) = loop {
        let (run, next) = Run::at(text, offset).ok_or(Invalid::Registers)?;
        if before < run.len {
            break (run, next);
        }
        (previous, offset, before) = (offset, next, before - run.len);
    };
    if run.rank >= rank {
        return Ok(Raise::Needless);
    }
    let pieces = [Run { len: before, ..run }, Run { rank, len: 1 }, Run { len: run.len - before - 1, ..run }];
    let replacement: SmallVec<[u8; 5]> = pieces.into_iter().flat_map(Run::encode).collect();
    let growth = replacement.len().saturating_sub(end - offset);
    if growth > 0 && text.len() + growth > max_len {
        return Ok(Raise::Impossible);
    }
    text.splice(offset..end, replacement);
    join_neighbours(text, previous);
    Ok(Raise::Done)
}

fn join_neighbours(text: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOINING_STEPS {
        let Some((run, next)) = Run::at(text, offset) else { return };
        match Run::at(text, next) {
            Some((other, end))
                if run.rank > 0 && other.rank == run.rank && run.len + other.len <= MAX_RANKED_LEN =>
            {
                text.splice(offset..end, Run { len: run.len + other.len, ..run }.encode());
            }
            _ => offset = next,
        }
    }
}
