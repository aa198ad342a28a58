//! A run of neighbouring entries in one allocation.
//!
//! The bytes start with a list of field names, which entries with just those names share. Each
//! record after it is a byte of flags, its milliseconds counted from the part's base, its sequence
//! number, and a list: of values if it shares the names, or else of names and values in turn.
//! A list is its size and its strings; a string is its size and its bytes; numbers are LEB128.

use super::StreamId;
use crate::store::sharable::Sharable;

const DELETED: u8 = 1;
const SHARES_NAMES: u8 = 2;

/// A deleted entry keeps its place until the whole part goes.
#[derive(Clone)]
pub(crate) struct Part {
    base: StreamId,
    newest: StreamId,
    live: u32,
    deleted: u32,
    bytes: Sharable<Vec<u8>>,
}

impl Part {
    pub(crate) fn new<'a>(base: StreamId, names: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let mut bytes = Vec::new();
        put_list(&mut bytes, names);
        Self { base, newest: base, live: 0, deleted: 0, bytes: bytes.into() }
    }

    pub(super) fn share(&mut self) {
        self.bytes.share();
    }

    /// No live entry of this part is older, and all those of earlier parts are.
    pub(crate) fn base(&self) -> StreamId {
        self.base
    }

    /// The id of the last record, even if that is deleted.
    pub(super) fn newest(&self) -> StreamId {
        self.newest
    }

    pub(crate) fn live(&self) -> usize {
        self.live as usize
    }

    pub(crate) fn deleted(&self) -> usize {
        self.deleted as usize
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<(StreamId, Self)>() + self.bytes.capacity()
    }

    /// Gives back the room for records that will not come.
    pub(super) fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    pub(crate) fn names(&self) -> Strings<'_> {
        take_list(&mut &self.bytes[..])
    }

    pub(super) fn append(&mut self, id: StreamId, fields: &[[&[u8]; 2]]) {
        if self.names().eq(fields.iter().map(|[name, _]| *name)) {
            self.push(id, true, false, fields.iter().map(|[_, value]| *value));
        } else {
            self.push(id, false, false, fields.as_flattened().iter().copied());
        }
    }

    /// Adds a record as it is to be stored: `strings` are one value for each shared name, or pairs.
    pub(crate) fn push<'a>(
        &mut self,
        id: StreamId,
        shares_names: bool,
        is_deleted: bool,
        strings: impl Iterator<Item = &'a [u8]> + Clone,
    ) {
        self.bytes.push(if shares_names { SHARES_NAMES } else { 0 } | if is_deleted { DELETED } else { 0 });
        put_number(&mut self.bytes, id.millis.wrapping_sub(self.base.millis));
        put_number(&mut self.bytes, id.sequence);
        put_list(&mut self.bytes, strings);
        *if is_deleted { &mut self.deleted } else { &mut self.live } += 1;
        self.newest = id;
    }

    /// Every record, the deleted ones too.
    pub(crate) fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = &self.bytes[..];
        let names = take_list(&mut rest);
        std::iter::from_fn(move || {
            let offset = self.bytes.len() - rest.len();
            let flags = *rest.split_off_first()?;
            let millis = self.base.millis.wrapping_add(take_number(&mut rest));
            let id = StreamId::new(millis, take_number(&mut rest));
            Some(Record { id, offset, flags, names: names.clone(), strings: take_list(&mut rest) })
        })
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Record<'_>> {
        self.records().filter(|record| !record.is_deleted())
    }

    pub(super) fn find(&self, id: StreamId) -> Option<Record<'_>> {
        self.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    /// Returns whether there was such an entry.
    pub(super) fn delete(&mut self, id: StreamId) -> bool {
        self.find(id).map(|entry| entry.offset).map(|offset| self.mark_deleted(offset)).is_some()
    }

    /// Deletes up to `most` entries from the front, for as long as they are `doomed`.
    pub(super) fn delete_oldest(&mut self, most: usize, doomed: impl Fn(StreamId) -> bool) -> usize {
        let entries = self.entries().take(most).take_while(|entry| doomed(entry.id));
        let offsets: smallvec::SmallVec<[usize; 8]> = entries.map(|entry| entry.offset).collect();
        offsets.iter().for_each(|&offset| self.mark_deleted(offset));
        offsets.len()
    }

    fn mark_deleted(&mut self, offset: usize) {
        self.bytes[offset] |= DELETED;
        (self.live, self.deleted) = (self.live - 1, self.deleted + 1);
    }
}

/// One entry, where it is stored.
#[derive(Clone)]
pub(crate) struct Record<'a> {
    pub(crate) id: StreamId,
    offset: usize,
    flags: u8,
    names: Strings<'a>,
    strings: Strings<'a>,
}

impl<'a> Record<'a> {
    pub(crate) fn is_deleted(&self) -> bool {
        self.flags & DELETED != 0
    }

    pub(crate) fn shares_names(&self) -> bool {
        self.flags & SHARES_NAMES != 0
    }

    /// What was given to `Part::push`.
    pub(crate) fn strings(&self) -> Strings<'a> {
        self.strings.clone()
    }

    /// Each name with its value.
    pub(crate) fn fields(&self) -> impl Iterator<Item = [&'a [u8]; 2]> + use<'a> {
        let (mut names, mut strings) = (self.shares_names().then(|| self.names.clone()), self.strings());
        std::iter::from_fn(move || Some([names.as_mut().unwrap_or(&mut strings).next()?, strings.next()?]))
    }
}

/// The strings of one list.
#[derive(Clone)]
pub(crate) struct Strings<'a>(&'a [u8]);

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        (!self.0.is_empty()).then(|| take_string(&mut self.0))
    }
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn put_list<'a>(out: &mut Vec<u8>, strings: impl Iterator<Item = &'a [u8]> + Clone) {
    let stored_size = |text: &[u8]| (text.len() | 1).ilog2() as usize / 7 + 1 + text.len();
    let size = strings.clone().map(stored_size).sum::<usize>();
    put_number(out, size as u64);
    out.reserve(size);
    for text in strings {
        put_number(out, text.len() as u64);
        out.extend_from_slice(text);
    }
}

#[inline]
fn take_number(rest: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(&byte) = rest.split_off_first() {
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

#[inline]
fn take_string<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let size = take_number(rest) as usize;
    rest.split_off(..size).unwrap_or_default()
}

#[inline]
fn take_list<'a>(rest: &mut &'a [u8]) -> Strings<'a> {
    Strings(take_string(rest))
}
