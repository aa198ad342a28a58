//! A key, its value and its expiry in one allocation behind one pointer.
//!
//! ```text
//! short string:   header (12) |                     deadline? (8) | key | text
//! anything else:  header (12) | pad (4) | Value  |  deadline? (8) | key
//! ```
//!
//! A boxed slice would double the size of every table bucket, and a struct of boxes would cost a
//! cache miss and an allocation per part.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use super::UnixMillis;
use super::table::{Fingerprint, Keyed};
use super::value::Value;

/// Longer strings get an allocation of their own, so that renaming or expiring them copies little.
const MAX_TEXT_BYTES: usize = 4096;
const VALUE_OFFSET: usize = 16;
const ALIGN: usize = 8;
const _: () = assert!(size_of::<Header>() <= VALUE_OFFSET && align_of::<Value>() <= ALIGN);

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    key_len: u32,
    access: u32,
    text_len: u16,
    has_deadline: bool,
    has_value: bool,
}

impl Header {
    #[inline]
    fn deadline_offset(self) -> usize {
        if self.has_value { VALUE_OFFSET + size_of::<Value>() } else { size_of::<Self>() }
    }

    #[inline]
    fn key_offset(self) -> usize {
        self.deadline_offset() + if self.has_deadline { size_of::<UnixMillis>() } else { 0 }
    }

    #[inline]
    fn text_offset(self) -> usize {
        self.key_offset() + self.key_len as usize
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.text_offset() + usize::from(self.text_len), ALIGN)
            .expect("the key fits in memory")
    }
}

/// Owns an allocation of `header.layout()` in which every part that the header names is initialized.
pub(crate) struct Entry(NonNull<Header>);

// SAFETY: an entry owns its allocation, which holds only bytes and a `Value`, and `Value` is `Send`.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: nothing in it changes through a shared reference, and `Value` is `Sync`.
unsafe impl Sync for Entry where Value: Sync {}

impl Entry {
    pub(crate) fn string(key: &[u8], text: &[u8], deadline: Option<UnixMillis>) -> Self {
        if text.len() <= MAX_TEXT_BYTES {
            Self::allocate(key, text, None, deadline)
        } else {
            Self::allocate(key, &[], Some(Value::String(text.to_vec())), deadline)
        }
    }

    pub(crate) fn new(key: &[u8], value: Value, deadline: Option<UnixMillis>) -> Self {
        match value {
            Value::String(text) if text.len() <= MAX_TEXT_BYTES => Self::allocate(key, &text, None, deadline),
            value => Self::allocate(key, &[], Some(value), deadline),
        }
    }

    #[inline]
    fn allocate(key: &[u8], text: &[u8], value: Option<Value>, deadline: Option<UnixMillis>) -> Self {
        let header = Header {
            key_len: key.len().try_into().expect("proto-max-bulk-len is below 4 GB"),
            access: 0,
            text_len: text.len().try_into().expect("only short strings are inline"),
            has_deadline: deadline.is_some(),
            has_value: value.is_some(),
        };
        let layout = header.layout();
        // SAFETY: the layout is not empty, and each part is written at the offset and with the length
        // from which the layout was computed. The header and the value are aligned; the deadline need not be.
        unsafe {
            let Some(base) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            base.cast().write(header);
            if let Some(value) = value {
                base.add(VALUE_OFFSET).cast().write(value);
            }
            if let Some(deadline) = deadline {
                base.add(header.deadline_offset()).cast().write_unaligned(deadline);
            }
            base.add(header.key_offset()).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            base.add(header.text_offset()).as_ptr().copy_from_nonoverlapping(text.as_ptr(), text.len());
            Self(base.cast())
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the allocation starts with an initialized header.
        unsafe { self.0.read() }
    }

    /// Dereferencing the result is sound only for a part that the header names.
    #[inline]
    fn part<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }

    #[inline]
    fn text(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the text is there with this length, which is zero beside a value.
        unsafe { std::slice::from_raw_parts(self.part(header.text_offset()), header.text_len.into()) }
    }

    #[inline]
    fn text_mut(&mut self) -> &mut [u8] {
        let header = self.header();
        // SAFETY: as in `text`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.part(header.text_offset()), header.text_len.into()) }
    }

    /// The value, unless it is a short string.
    #[inline]
    pub(crate) fn value(&self) -> Option<&Value> {
        // SAFETY: the header says that the value is there.
        self.header().has_value.then(|| unsafe { &*self.part(VALUE_OFFSET) })
    }

    #[inline]
    pub(super) fn value_mut(&mut self) -> Option<&mut Value> {
        // SAFETY: as in `value`, and `self` is borrowed exclusively.
        self.header().has_value.then(|| unsafe { &mut *self.part(VALUE_OFFSET) })
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<UnixMillis> {
        let header = self.header();
        // SAFETY: the header says that the deadline is there.
        header
            .has_deadline
            .then(|| unsafe { self.part::<UnixMillis>(header.deadline_offset()).read_unaligned() })
    }

    pub(super) fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        match (self.deadline(), deadline) {
            (None, None) => {}
            // SAFETY: the entry has a deadline, so its place is there.
            (Some(_), Some(deadline)) => unsafe {
                self.part::<UnixMillis>(self.header().deadline_offset()).write_unaligned(deadline);
            },
            _ => {
                let value = self.value_mut().map(std::mem::take);
                *self = self.successor(self.key(), self.text(), value, deadline);
            }
        }
    }

    /// When or how often the key was used, in the terms of the current `Tracking`.
    #[inline]
    pub(crate) fn access(&self) -> u32 {
        self.header().access
    }

    #[inline]
    pub(crate) fn set_access(&mut self, access: u32) {
        // SAFETY: the header is initialized, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut().access = access }
    }

    fn successor(&self, key: &[u8], text: &[u8], value: Option<Value>, deadline: Option<UnixMillis>) -> Self {
        let mut entry = Self::allocate(key, text, value, deadline);
        entry.set_access(self.access());
        entry
    }

    #[inline]
    pub(crate) fn is_expired(&self, now: UnixMillis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    #[inline]
    pub(crate) fn as_string(&self) -> Option<&[u8]> {
        match self.value() {
            None => Some(self.text()),
            Some(Value::String(text)) => Some(text),
            Some(_) => None,
        }
    }

    /// The string in a form that can change and grow.
    pub(super) fn as_growable_string(&mut self) -> Option<&mut Vec<u8>> {
        if self.value().is_none() {
            *self =
                self.successor(self.key(), &[], Some(Value::String(self.text().to_vec())), self.deadline());
        }
        match self.value_mut()? {
            Value::String(text) => Some(text),
            _ => None,
        }
    }

    /// Replaces a short string by one of the same length, and returns whether it could.
    #[inline]
    pub(super) fn overwrite_text(&mut self, text: &[u8]) -> bool {
        let fits = self.value().is_none() && self.text().len() == text.len();
        if fits {
            self.text_mut().copy_from_slice(text);
        }
        fits
    }

    pub(crate) fn renamed(mut self, key: &[u8]) -> Self {
        let value = self.value_mut().map(std::mem::take);
        self.successor(key, self.text(), value, self.deadline())
    }

    pub(crate) fn copied_as(&self, key: &[u8]) -> Self {
        Self::allocate(key, self.text(), self.value().cloned(), self.deadline())
    }

    /// Makes a clone of a large collection cheap.
    pub(super) fn share_parts(&mut self) {
        self.value_mut().into_iter().for_each(Value::share_parts);
    }

    /// The bytes that the key takes, with its places in the table and among the deadlines.
    pub(crate) fn memory_usage(&self, samples: usize) -> usize {
        let bucket = size_of::<Self>() + 1;
        let deadline = self.deadline().map_or(0, |_| size_of::<(UnixMillis, Fingerprint)>());
        let value = self.value().map_or(0, |value| value.memory_usage(samples));
        self.header().layout().size().next_multiple_of(16) + bucket + deadline + value
    }

    pub(crate) fn type_name(&self) -> &'static str {
        self.value().map_or("string", Value::type_name)
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        self.successor(self.key(), self.text(), self.value().cloned(), self.deadline())
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the key is there with this length.
        unsafe { std::slice::from_raw_parts(self.part(header.key_offset()), header.key_len as usize) }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let header = self.header();
        // SAFETY: the value is there when the header says so, and is not used again. The allocation
        // was made with this layout.
        unsafe {
            if header.has_value {
                ManuallyDrop::drop(&mut *self.part::<ManuallyDrop<Value>>(VALUE_OFFSET));
            }
            alloc::dealloc(self.part(0), header.layout());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_survive_every_change_of_layout() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes = |random: &mut fastrand::Rng| {
            let len = random.choice([0, 1, 7, 16, 64, MAX_TEXT_BYTES, MAX_TEXT_BYTES + 1]).unwrap();
            vec![random.u8(..); len]
        };
        let (mut key, mut text, mut deadline) = (Vec::new(), Vec::new(), None);
        let mut entry = Entry::string(&key, &text, deadline);
        for _ in 0..5000 {
            entry.set_access(7);
            match random.usize(..5) {
                0 => {
                    deadline = random.bool().then(|| random.i64(..));
                    entry.set_deadline(deadline);
                }
                1 => {
                    key = bytes(&mut random);
                    entry = entry.renamed(&key);
                }
                2 => {
                    text.push(1);
                    entry.as_growable_string().unwrap().push(1);
                }
                3 => {
                    text = bytes(&mut random);
                    if !entry.overwrite_text(&text) {
                        entry = Entry::new(&key, Value::String(text.clone()), deadline);
                        entry.set_access(7);
                    }
                }
                _ => assert_eq!(entry.copied_as(b"copy").as_string(), Some(&text[..])),
            }
            assert_eq!((entry.key(), entry.as_string()), (&key[..], Some(&text[..])));
            assert_eq!((entry.deadline(), entry.access()), (deadline, 7));
        }
    }
}
