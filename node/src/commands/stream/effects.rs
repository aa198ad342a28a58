//! Stream commands as effects. Ids, times and the cuts between parts differ from one server to the next.

use crate::store::Db;
use crate::store::types::stream::{Stream, StreamId};

/// `kept` is the stream's length, if it was trimmed.
pub(super) fn describe_addition(
    db: &mut Db,
    key: &[u8],
    kept: Option<usize>,
    id: StreamId,
    fields: &[&[u8]],
) {
    if db.records_effects() {
        let (kept, id) = (kept.map(|len| len.to_string()), id.to_string());
        let trim = kept.iter().flat_map(|len| [b"MAXLEN", len.as_bytes()]);
        let heading = [b"XADD", key].into_iter().chain(trim).chain([id.as_bytes()]);
        db.describe(&heading.chain(fields.iter().copied()).collect::<Vec<_>>());
    }
}

/// What a consumer has done at a group.
pub(super) struct TurnEffects<'a> {
    pub(super) key: &'a [u8],
    pub(super) group: &'a [u8],
    pub(super) consumer: &'a [u8],
    pub(super) is_new_consumer: bool,
    /// The group's last delivered id has changed.
    pub(super) has_advanced: bool,
    /// The entries that have become pending for the consumer, or have ceased to be pending.
    pub(super) touched: &'a [StreamId],
}

impl TurnEffects<'_> {
    pub(super) fn note(&self, db: &mut Db) {
        let Self { key, group: name, consumer, .. } = *self;
        if !self.is_new_consumer && !self.has_advanced && self.touched.is_empty() {
            return;
        }
        super::note_bookkeeping(db, key, self.is_new_consumer.then_some("xgroup-createconsumer"));
        if !db.records_effects() {
            return;
        }
        let stream = db.peek(key).and_then(|entry| entry.expect::<Stream>().ok());
        let Some(group) = stream.and_then(|stream| stream.groups.get(name)) else { return };
        let state = |id| {
            group.pending().get(id).map(|delivery| [delivery.time.to_string(), delivery.count.to_string()])
        };
        let deliveries: Vec<_> = self.touched.iter().map(|id| (id.to_string(), state(id))).collect();
        let last = group.last_delivered.to_string();
        let read = group.entries_read.map_or("-1".to_owned(), |count| count.to_string());

        if self.is_new_consumer {
            db.describe(&[&b"XGROUP"[..], b"CREATECONSUMER", key, name, consumer]);
        }
        for (id, delivery) in &deliveries {
            let id = id.as_bytes();
            match delivery.as_ref().map(|both| both.each_ref().map(String::as_bytes)) {
                Some([time, count]) => db.describe(&[
                    b"XCLAIM",
                    key,
                    name,
                    consumer,
                    b"0",
                    id,
                    b"TIME",
                    time,
                    b"RETRYCOUNT",
                    count,
                    b"FORCE",
                    b"JUSTID",
                ]),
                None => db.describe(&[b"XACK", key, name, id]),
            }
        }
        if self.has_advanced {
            db.describe(&[
                &b"XGROUP"[..],
                b"SETID",
                key,
                name,
                last.as_bytes(),
                b"ENTRIESREAD",
                read.as_bytes(),
            ]);
        }
    }
}
