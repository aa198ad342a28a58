//! The allocator of the Slotwise binaries: mimalloc, with a count of the bytes in use.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use mimalloc::MiMalloc;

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

// SAFETY: every call goes to `MiMalloc` unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(charge(layout.size()));
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(charge(layout.size()));
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-charge(layout.size()));
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(charge(new_size) - charge(layout.size()));
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.realloc(pointer, layout, new_size) }
    }
}
