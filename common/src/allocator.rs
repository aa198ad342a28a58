//! The allocator of the Slotwise binaries: mimalloc, with a count of the bytes in use.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use libmimalloc_sys::{
    mi_free, mi_malloc, mi_malloc_aligned, mi_realloc, mi_realloc_aligned, mi_zalloc, mi_zalloc_aligned,
};

/// A thread reports its balance once it is this far off, so that threads rarely share a cache line.
const REPORT_BYTES: usize = 16 * 1024;

static REPORTED: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
    static OWN_REPORTS: Cell<isize> = const { Cell::new(0) };
}

/// To be installed with `#[global_allocator]`.
pub struct CountingAllocator;

/// The bytes allocated and not freed, to within 16 KB for each other thread.
pub fn used_bytes() -> usize {
    (REPORTED.load(Relaxed) + UNREPORTED.get()).max(0).cast_unsigned()
}

/// The most bytes that have been in use at once, to within 16 KB for each thread.
pub fn peak_bytes() -> usize {
    PEAK.load(Relaxed).cast_unsigned()
}

/// Also gives the bytes that `work` has allocated and not freed.
pub fn measured<R>(work: impl FnOnce() -> R) -> (R, usize) {
    let balance = || OWN_REPORTS.get().wrapping_add(UNREPORTED.get());
    let (before, result) = (balance(), work());
    (result, balance().wrapping_sub(before).max(0).cast_unsigned())
}

/// Sizes are rounded up to the allocator's granularity, so that small keys are not counted short.
#[inline]
fn charge(size: usize) -> isize {
    size.next_multiple_of(16).cast_signed()
}

#[inline]
fn count(change: isize) {
    let mut balance = UNREPORTED.get() + change;
    if balance.unsigned_abs() >= REPORT_BYTES {
        report(std::mem::take(&mut balance));
    }
    UNREPORTED.set(balance);
}

#[cold]
fn report(balance: isize) {
    OWN_REPORTS.set(OWN_REPORTS.get().wrapping_add(balance));
    let total = REPORTED.fetch_add(balance, Relaxed) + balance;
    if total > PEAK.load(Relaxed) {
        PEAK.fetch_max(total, Relaxed);
    }
}

/// Every block is a whole number of words, and aligned to one. The functions that take an alignment would pad the
/// size all the same, and put a 92-byte key in a block of 112.
#[inline]
fn is_plain(layout: Layout) -> bool {
    layout.align() <= align_of::<usize>()
}

// SAFETY: mimalloc gives blocks of the size and alignment asked for, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        count(charge(size));
        // SAFETY: a layout's alignment is a power of two.
        unsafe { if is_plain(layout) { mi_malloc(size) } else { mi_malloc_aligned(size, layout.align()) } }
            .cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        count(charge(size));
        // SAFETY: a layout's alignment is a power of two.
        unsafe { if is_plain(layout) { mi_zalloc(size) } else { mi_zalloc_aligned(size, layout.align()) } }
            .cast()
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-charge(layout.size()));
        // SAFETY: the caller has the block from this allocator.
        unsafe { mi_free(pointer.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(charge(new_size) - charge(layout.size()));
        // SAFETY: the caller has the block from this allocator, with this layout.
        let moved = unsafe {
            match is_plain(layout) {
                true => mi_realloc(pointer.cast(), new_size),
                false => mi_realloc_aligned(pointer.cast(), new_size, layout.align()),
            }
        };
        moved.cast()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_aligned_and_keep_their_contents() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let (size, new_size, align) = (random.usize(1..300), random.usize(1..300), 1 << random.u8(..8));
            let layout = |size| Layout::from_size_align(size, align).unwrap();
            // SAFETY: each block is used within its size, and freed once with its layout.
            unsafe {
                let (block, zeroed) =
                    (CountingAllocator.alloc(layout(size)), CountingAllocator.alloc_zeroed(layout(size)));
                block.write(7);
                let moved = CountingAllocator.realloc(block, layout(size), new_size);
                assert_eq!([block, zeroed, moved].map(|block| block.addr() % align), [0; 3]);
                assert_eq!((moved.read(), zeroed.add(size - 1).read()), (7, 0));
                CountingAllocator.dealloc(moved, layout(new_size));
                CountingAllocator.dealloc(zeroed, layout(size));
            }
        }
    }

    #[test]
    fn a_small_key_takes_no_more_than_its_size_class() {
        let layout = Layout::from_size_align(92, 8).unwrap();
        // SAFETY: the layout is not empty.
        let mut blocks: Vec<_> = (0..1000).map(|_| unsafe { CountingAllocator.alloc(layout) }).collect();
        blocks.sort_unstable();
        let neighbours = blocks.windows(2).filter(|pair| pair[1].addr() - pair[0].addr() == 96).count();
        assert!(neighbours > 900, "{neighbours}");
        // SAFETY: each is freed once, with its layout.
        blocks.into_iter().for_each(|block| unsafe { CountingAllocator.dealloc(block, layout) });
    }
}
