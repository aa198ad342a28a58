//! LCS, the longest common subsequence of two strings.

use super::prelude::*;
use crate::request::Reply;
use crate::store::Entry;

pub(super) const HANDLERS: Handlers = &[("lcs", lcs)];

/// Valkey's table takes this much for each pair of positions. Ours is far smaller, but the same
/// bound also limits the time.
const NOMINAL_CELL_BYTES: usize = 4;

/// Bytes of the subsequence that are adjacent in both strings.
#[derive(Clone, Copy, Debug)]
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// The classic table of lengths, kept as one bit for each cell and filled a word at a time
/// (Crochemore, Iliopoulos, Pinzon and Reid's method).
struct Table {
    /// For each prefix of the first string, a row whose bit is clear where taking one more byte of
    /// the second makes the subsequence longer.
    rows: Vec<u64>,
    row_words: usize,
}

impl Table {
    fn new(first: &[u8], second: &[u8]) -> Self {
        let row_words = second.len().div_ceil(64);
        let mut occurrences = vec![Vec::new(); 256];
        first.iter().for_each(|&byte| occurrences[usize::from(byte)].resize(row_words, 0u64));
        for (position, &byte) in second.iter().enumerate() {
            if let Some(word) = occurrences[usize::from(byte)].get_mut(position / 64) {
                *word |= 1 << (position % 64);
            }
        }
        let mut rows = Vec::with_capacity((first.len() + 1) * row_words);
        rows.resize(row_words, u64::MAX);
        for &byte in first {
            let mut carry = false;
            for &equal in &occurrences[usize::from(byte)] {
                let above = rows[rows.len() - row_words];
                let (sum, overflows) = above.carrying_add(above & equal, carry);
                rows.push(sum | above & !equal);
                carry = overflows;
            }
        }
        Self { rows, row_words }
    }

    fn gains_at(&self, first_len: usize, position: usize) -> bool {
        self.rows[first_len * self.row_words + position / 64] >> (position % 64) & 1 == 0
    }
}

/// The runs of a longest common subsequence, last first. Ties fall as they do in Valkey.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let (table, mut runs) = (Table::new(first, second), Vec::<Run>::new());
    let mut ends = [first.len(), second.len()];
    while let [Some(row), Some(column)] = ends.map(|end| end.checked_sub(1)) {
        if first[row] == second[column] {
            match runs.last_mut().filter(|run| run.starts == ends) {
                Some(run) => *run = Run { starts: [row, column], len: run.len + 1 },
                None => runs.push(Run { starts: [row, column], len: 1 }),
            }
            ends = [row, column];
        } else if table.gains_at(ends[0], column) {
            ends[0] = row;
        } else {
            ends[1] = column;
        }
    }
    runs
}

fn subsequence(first: &[u8], runs: &[Run]) -> Vec<u8> {
    runs.iter().rev().flat_map(|run| &first[run.starts[0]..][..run.len]).copied().collect()
}

fn lcs(call: &mut Call) -> Outcome {
    let ([first, second], mut options) = call.leading()?;
    let entries = call.db.read_entries(&[first, second]);
    let [Some(first), Some(second)] =
        [0, 1].map(|index| entries[index].map_or(Some(&[][..]), Entry::as_string))
    else {
        return Err("ERR The specified keys must contain string values".into());
    };
    let (mut wants_len, mut wants_runs, mut with_run_len, mut min_run_len) = (false, false, false, 0);
    while let Some(option) = options.next() {
        match option {
            _ if option.is("len") => wants_len = true,
            _ if option.is("idx") => wants_runs = true,
            _ if option.is("withmatchlen") => with_run_len = true,
            _ if option.is("minmatchlen") => min_run_len = parse::integer(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err("ERR If you want both the length and indexes, please just use IDX.".into());
    }
    let cells = (first.len() + 1).saturating_mul(second.len() + 1);
    if cells > call.settings.proto_max_bulk_len.0 / NOMINAL_CELL_BYTES {
        return Err("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len".into());
    }
    let mut runs = common_runs(first, second);
    let len = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        runs.retain(|run| run.len as i64 >= min_run_len);
        list_runs(&mut call.reply, &runs, with_run_len, len)
    } else if wants_len {
        call.reply.count(len)
    } else {
        call.reply.bulk(subsequence(first, &runs))
    }
}

fn list_runs(reply: &mut Reply, runs: &[Run], with_run_len: bool, total_len: usize) -> Outcome {
    reply.map(2)?;
    reply.bulk("matches")?;
    reply.array(runs.len())?;
    for run in runs {
        reply.array(2 + usize::from(with_run_len))?;
        for start in run.starts {
            reply.array(2)?;
            reply.count(start)?;
            reply.count(start + run.len - 1)?;
        }
        if with_run_len {
            reply.count(run.len)?;
        }
    }
    reply.bulk("len")?;
    reply.count(total_len)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plain_length(first: &[u8], second: &[u8]) -> usize {
        let mut row = vec![0; second.len() + 1];
        for byte in first {
            let above = row.clone();
            for (at, other) in second.iter().enumerate() {
                row[at + 1] = if byte == other { above[at] + 1 } else { row[at].max(above[at + 1]) };
            }
        }
        row[second.len()]
    }

    #[test]
    fn finds_a_common_subsequence_as_long_as_the_plain_method_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let alphabet = random.u8(1..30);
            let [first, second]: [Vec<_>; 2] =
                [(); 2].map(|()| (0..random.usize(..200)).map(|_| random.u8(..alphabet)).collect());
            let common = subsequence(&first, &common_runs(&first, &second));
            assert_eq!(common.len(), plain_length(&first, &second));
            let mut rest = second.iter();
            assert!(common.iter().all(|byte| rest.any(|other| other == byte)));
        }
    }
}
