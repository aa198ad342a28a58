//! Streams and their consumer groups.

mod claim;
mod effects;
mod entries;
mod groups;
mod ids;
mod info;
mod read;

use slotwise_common::resp::encode;
use slotwise_common::text::excerpt;

use super::prelude::*;
use crate::request::Reply;
use crate::store::Db;
use crate::store::types::stream::{Group, Log, Record, Stream, StreamId};

pub(super) const HANDLERS: Handlers = &[
    ("xack", groups::xack),
    ("xadd", entries::xadd),
    ("xautoclaim", claim::xautoclaim),
    ("xclaim", claim::xclaim),
    ("xdel", entries::xdel),
    ("xgroup|create", groups::create),
    ("xgroup|createconsumer", groups::create_consumer),
    ("xgroup|delconsumer", groups::delete_consumer),
    ("xgroup|destroy", groups::destroy),
    ("xgroup|setid", groups::set_id),
    ("xinfo|consumers", info::consumers),
    ("xinfo|groups", info::groups),
    ("xinfo|stream", info::stream),
    ("xlen", entries::xlen),
    ("xpending", info::xpending),
    ("xrange", entries::xrange),
    ("xread", read::xread),
    ("xreadgroup", read::xreadgroup),
    ("xrevrange", entries::xrevrange),
    ("xsetid", entries::xsetid),
    ("xtrim", entries::xtrim),
];

/// A name in an error, which Valkey ends at a zero byte.
fn quoted(name: &[u8]) -> String {
    format!("'{}'", excerpt(name.split(|&byte| byte == 0).next().unwrap_or_default()))
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> String {
    format!("NOGROUP No such key {} or consumer group {}", quoted(key), quoted(group))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    format!("NOGROUP No such consumer group {} for key name {}", quoted(group), quoted(key)).into()
}

/// For XINFO STREAM and XGROUP, whose subcommands have options.
fn bad_subcommand_syntax(call: &Call) -> Error {
    let (parent, child) = (excerpt(call.request[0]).to_uppercase(), quoted(call.request[1]));
    format!("ERR unknown subcommand or wrong number of arguments for {child}. Try {parent} HELP.").into()
}

/// A group to change, beside the entries that it reads. This counts as a read: a hit or a miss.
fn open_group<'a>(
    db: &'a mut Db,
    key: &[u8],
    name: &[u8],
) -> Result<Option<(&'a Log, &'a mut Group)>, Error> {
    if db.read::<Stream>(key)?.is_none() {
        return Ok(None);
    }
    Ok(db.write::<Stream>(key)?.and_then(|stream| Some((&*stream.log, stream.groups.get_mut(name)?))))
}

/// Counts a change that leaves the entries alone. As in Valkey, WATCH does not see it.
fn note_bookkeeping(db: &mut Db, key: &[u8], event: Option<&'static str>) {
    db.note_change();
    if let Some(event) = event {
        db.record(key, EventClass::STREAM, event);
    }
}

/// A count of which anything negative means none.
fn clamped_count(arg: &[u8]) -> Result<usize, Error> {
    Ok(usize::try_from(parse::integer(arg)?).unwrap_or(0))
}

impl Reply<'_> {
    fn stream_id(&mut self, id: StreamId) -> Outcome {
        let (mut millis, mut sequence) = (itoa::Buffer::new(), itoa::Buffer::new());
        let pieces = [millis.format(id.millis), "-", sequence.format(id.sequence), "\r\n"];
        self.encode(|out, _| {
            encode::header(out, b'$', pieces[0].len() + 1 + pieces[2].len());
            pieces.iter().for_each(|piece| out.extend_from_slice(piece.as_bytes()));
        })
    }

    fn stream_entry(&mut self, entry: &Record) -> Outcome {
        self.array(2)?;
        self.stream_id(entry.id)?;
        self.array(2 * entry.fields().count())?;
        entry.fields().flatten().try_for_each(|text| self.bulk(text))
    }

    fn stream_entries<'a>(&mut self, entries: impl Iterator<Item = Record<'a>>) -> Outcome {
        self.array_of(entries, |reply, entry| reply.stream_entry(&entry))
    }

    /// An array of what `write` makes of each item.
    fn array_of<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Outcome,
    ) -> Outcome {
        let opening = self.open();
        let len = items.into_iter().try_fold(0, |len, item| write(self, item).map(|()| len + 1))?;
        self.close(opening, |reply| reply.array(len))
    }
}
