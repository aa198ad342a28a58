//! A large key as a series of small requests, so that neither node spends long on it at a time.

use std::borrow::Cow;

use slotwise_common::number::DoubleText;

use crate::persistence::rdb;
use crate::store::table::Keyed;
use crate::store::types::stream::Stream;
use crate::store::{Entry, PIECE_BYTES, Value};

/// With more, one request would keep the target busy for longer than a piece of small keys does.
const MAX_ELEMENTS: usize = 256;

type Word<'a> = Cow<'a, [u8]>;
pub(super) type Request<'a> = Vec<Word<'a>>;

fn word<'a>(text: impl ToString) -> Word<'a> {
    text.to_string().into_bytes().into()
}

/// They make the key, where it does not exist.
pub(super) fn requests(entry: &Entry) -> impl Iterator<Item = Request<'_>> {
    let key = entry.key();
    let contents: Box<dyn Iterator<Item = Request>> = match entry.value() {
        None | Some(Value::String(_)) => {
            let text = entry.as_string().unwrap_or_default();
            let pieces = text.chunks(PIECE_BYTES).chain(text.is_empty().then_some(text));
            Box::new(pieces.map(move |piece| vec![word("APPEND"), key.into(), piece.into()]))
        }
        Some(Value::List(list)) => {
            Box::new(batches("RPUSH", key, list.iter().map(|element| [element.into()])))
        }
        Some(Value::Set(set)) => {
            Box::new(batches("SADD", key, set.iter().map(|member| [member.to_vec().into()])))
        }
        Some(Value::Hash(hash)) => {
            Box::new(batches("HSET", key, hash.iter().map(|(field, value)| [field.into(), value.into()])))
        }
        Some(Value::SortedSet(set)) => {
            let members = set
                .iter()
                .map(|scored| [DoubleText::new(scored.score).to_vec().into(), scored.member.into()]);
            Box::new(batches("ZADD", key, members))
        }
        Some(Value::Stream(stream)) => Box::new(stream_requests(key, stream)),
    };
    contents.chain(entry.deadline().map(|deadline| vec![word("PEXPIREAT"), key.into(), word(deadline)]))
}

fn batches<'a, const WORDS: usize>(
    command: &'static str,
    key: &'a [u8],
    mut elements: impl Iterator<Item = [Word<'a>; WORDS]>,
) -> impl Iterator<Item = Request<'a>> {
    std::iter::from_fn(move || {
        let (mut request, mut bytes) = (vec![word(command), key.into()], 0);
        for element in elements.by_ref().take(MAX_ELEMENTS) {
            bytes += element.iter().map(|word| word.len()).sum::<usize>();
            request.extend(element);
            if bytes >= PIECE_BYTES {
                break;
            }
        }
        (request.len() > 2).then_some(request)
    })
}

/// The groups come first and whole, since no command makes an entry pending that has been deleted.
fn stream_requests<'a>(key: &'a [u8], stream: &'a Stream) -> impl Iterator<Item = Request<'a>> {
    let (log, mut groups, mut payload) =
        (&stream.log, Stream { groups: stream.groups.clone(), ..Stream::default() }, Vec::new());
    groups.log.entries_added = log.entries_added;
    rdb::write_payload(&Entry::new(key, groups.into(), None), &mut payload);
    let entries = log.after(crate::store::types::stream::StreamId::ZERO).map(move |entry| {
        [word("XADD"), key.into(), word(entry.id)]
            .into_iter()
            .chain(entry.fields().flatten().map(Word::from))
            .collect()
    });
    let counts =
        [word("ENTRIESADDED"), word(log.entries_added), word("MAXDELETEDID"), word(log.max_deleted_id)];
    let landmarks = [word("XSETID"), key.into(), word(log.last_id)].into_iter().chain(counts).collect();
    [vec![word("RESTORE"), key.into(), word(0), payload.into()]].into_iter().chain(entries).chain([landmarks])
}
