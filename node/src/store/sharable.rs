//! One part of a large collection, which copies of the collection can have in common.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use slotwise_common::allocator;
use triomphe::Arc;

thread_local! {
    static COPIED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// What this thread has allocated for copies of shared parts since it last asked.
pub(super) fn take_copied_bytes() -> usize {
    COPIED_BYTES.take()
}

#[cold]
fn unshare<T: Clone>(part: &mut Arc<T>) -> &mut T {
    let (part, bytes) = allocator::measured(|| Arc::make_mut(part));
    COPIED_BYTES.set(COPIED_BYTES.get().wrapping_add(bytes));
    part
}

/// It costs nothing until it is shared. From then on a clone is a pointer, and a change copies the part
/// if anyone else still has it.
#[derive(Clone, Debug)]
pub(crate) enum Sharable<T> {
    Own(T),
    Shared(Arc<T>),
}

impl<T: Default> Sharable<T> {
    pub(crate) fn share(&mut self) {
        if let Self::Own(part) = self {
            *self = Self::Shared(Arc::new(std::mem::take(part)));
        }
    }
}

impl<T: Clone> Sharable<T> {
    pub(crate) fn into_inner(self) -> T {
        match self {
            Self::Own(part) => part,
            Self::Shared(part) => Arc::unwrap_or_clone(part),
        }
    }
}

impl<T> From<T> for Sharable<T> {
    #[inline]
    fn from(part: T) -> Self {
        Self::Own(part)
    }
}

impl<T> Deref for Sharable<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            Self::Own(part) => part,
            Self::Shared(part) => part,
        }
    }
}

impl<T: Clone> DerefMut for Sharable<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        match self {
            Self::Own(part) => part,
            Self::Shared(part) => unshare(part),
        }
    }
}
