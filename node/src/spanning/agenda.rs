//! What a node does when a transaction commits. An item is its kind, its database and a RESP array.

use slotwise_common::number::parse_u64;
use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, encode, split_request};

use crate::store::{DbIndex, Event, EventClass};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum ItemKind {
    /// A client's command, with its reply and its events.
    Run = b'r',
    /// An effect, with neither.
    Apply = b'a',
    Event = b'e',
    /// The reply of a command that has been rehearsed.
    Reply = b'y',
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub(crate) kind: ItemKind,
    pub(crate) db: DbIndex,
    pub(crate) frame: Vec<u8>,
}

/// The words of the RESP array that `input` starts with.
pub(super) fn read_words<'a>(input: &mut &'a [u8]) -> Option<Args<'a>> {
    let mut words = Args::new();
    let limits = RequestLimits::TRUSTED;
    let Ok(Scanned::Request { len }) = RequestScanner::default().scan(input, limits, &mut words) else {
        return None;
    };
    *input = &input[len..];
    Some(words)
}

impl Item {
    pub(crate) fn new(kind: ItemKind, db: DbIndex, words: &[&[u8]]) -> Self {
        Self { kind, db, frame: encode::frame(|out| encode::request(out, words)) }
    }

    pub(crate) fn announcing(Event { class, name, db, key }: &Event) -> Self {
        Self::new(ItemKind::Event, *db, &[class.bits().to_string().as_bytes(), name.as_bytes(), key])
    }

    pub(crate) fn words(&self) -> Args<'_> {
        split_request(&self.frame)
    }

    pub(crate) fn event(&self) -> Option<Event> {
        let [class, name, key] = self.words()[..] else { return None };
        let class = EventClass::from_bits(parse_u64(class)?.try_into().ok()?)?;
        Some(Event {
            class,
            name: String::from_utf8(name.to_vec()).ok()?.into(),
            db: self.db,
            key: key.to_vec(),
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.kind as u8, self.db.index() as u8]);
        out.extend_from_slice(&self.frame);
    }

    pub(crate) fn read_all(mut input: &[u8]) -> Option<Vec<Self>> {
        let mut items = Vec::new();
        while !input.is_empty() {
            let &[letter, db] = input.split_off(..2)? else { return None };
            let kinds = [ItemKind::Run, ItemKind::Apply, ItemKind::Event, ItemKind::Reply];
            let (kind, start) = (kinds.into_iter().find(|kind| *kind as u8 == letter)?, input);
            read_words(&mut input)?;
            items.push(Self {
                kind,
                db: DbIndex::new(db.into())?,
                frame: start[..start.len() - input.len()].to_vec(),
            });
        }
        Some(items)
    }
}
