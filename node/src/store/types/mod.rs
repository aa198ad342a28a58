//! The collection types.

pub(crate) mod hash;
mod integer_set;
pub(crate) mod list;
pub(crate) mod packed;
pub(crate) mod set;
pub(crate) mod sorted_set;
pub(crate) mod stream;

use super::table::{Keyed, Table};

/// The sum of `count` sizes, estimated from the first `samples` of them.
fn extrapolate(sizes: impl Iterator<Item = usize>, count: usize, samples: usize) -> usize {
    let samples = samples.min(count).max(1);
    (sizes.take(samples).sum::<usize>() as u128 * count as u128 / samples as u128) as usize
}

/// The bytes that a table takes, with what `on_heap` says that each item holds.
fn table_memory<T: Keyed + Clone>(table: &Table<T>, samples: usize, on_heap: impl Fn(&T) -> usize) -> usize {
    // On average, a third of the buckets are empty.
    let buckets = table.len() * 3 / 2 * (size_of::<T>() + 1);
    size_of_val(table) + buckets + extrapolate(table.iter().map(on_heap), table.len(), samples)
}
