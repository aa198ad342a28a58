//! The RDB encodings of the stream type.
//!
//! Each part is a listpack: the numbers of live and of deleted entries, the shared names and a zero;
//! then for each entry its flags, its id less the part's base, its strings, and how many elements that took.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::packed::{Element, Elements};
use super::{RdbError, Reader, Spill, kind, listpack, writer};
use crate::settings::NodeSettings;
use crate::store::UnixMillis;
use crate::store::types::stream::{Delivery, Group, Landmarks, Log, Part, Stream, StreamId};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// What stands for a group's count of read entries when that is not known.
const UNKNOWN_COUNT: u64 = u64::MAX;
/// When a consumer that never got an entry was last active.
const NEVER: UnixMillis = -1;

const BAD_PART: RdbError = RdbError::Damaged("a part of a stream is malformed");

/// This encoding has no place for a consumer's active time.
pub(super) fn write(stream: &Stream, out: &mut Vec<u8>, spill: Spill) {
    let log = &stream.log;
    writer::number(out, log.parts().len() as u64);
    for part in log.parts() {
        writer::string(out, &raw_id(part.base()));
        writer::string(out, &pack(part));
        spill(out);
    }
    writer::number(out, log.len() as u64);
    write_id(out, log.last_id);
    write_id(out, log.first().map_or(StreamId::ZERO, |entry| entry.id));
    write_id(out, log.max_deleted_id);
    writer::number(out, log.entries_added);
    writer::number(out, stream.groups.len() as u64);
    for (name, group) in &stream.groups {
        writer::string(out, name);
        write_group(out, group);
    }
}

fn raw_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn write_id(out: &mut Vec<u8>, id: StreamId) {
    writer::number(out, id.millis);
    writer::number(out, id.sequence);
}

fn pack(part: &Part) -> Vec<u8> {
    let (mut packed, base) = (listpack::Writer::new(), part.base());
    for count in [part.live(), part.deleted(), part.names().count()] {
        packed.integer(count as i64);
    }
    part.names().for_each(|name| packed.string(name));
    packed.integer(0);
    for record in part.records() {
        let (shares_names, strings) = (record.shares_names(), record.strings().count() as i64);
        packed.integer(i64::from(record.is_deleted()) * DELETED + i64::from(shares_names) * SHARES_NAMES);
        packed.integer(record.id.millis.wrapping_sub(base.millis).cast_signed());
        packed.integer(record.id.sequence.wrapping_sub(base.sequence).cast_signed());
        if !shares_names {
            packed.integer(strings / 2);
        }
        record.strings().for_each(|text| packed.string(text));
        packed.integer(strings + 3 + i64::from(!shares_names));
    }
    packed.finish()
}

fn write_group(out: &mut Vec<u8>, group: &Group) {
    write_id(out, group.last_delivered);
    writer::number(out, group.entries_read.unwrap_or(UNKNOWN_COUNT));
    writer::number(out, group.pending().len() as u64);
    for (id, delivery) in group.pending() {
        out.extend(raw_id(*id));
        out.extend(delivery.time.to_le_bytes());
        writer::number(out, delivery.count);
    }
    writer::number(out, group.consumers().len() as u64);
    for (name, consumer) in group.consumers() {
        writer::string(out, name);
        out.extend(consumer.seen.to_le_bytes());
        writer::number(out, consumer.pending().len() as u64);
        out.extend(consumer.pending().iter().copied().flat_map(raw_id));
    }
}

/// Parts stay as they were cut, whatever the settings are here.
pub(super) fn read(kind: u8, reader: &mut Reader, _settings: &NodeSettings) -> Result<Stream, RdbError> {
    let mut stream = Stream { log: Box::new(read_log(kind, reader)?), groups: BTreeMap::new() };
    let landmarks = Landmarks::of(&stream.log);
    for _ in 0..reader.count()? {
        let name = reader.string()?;
        if stream.groups.insert(name.into(), read_group(kind, reader, landmarks)?).is_some() {
            return Err(RdbError::Damaged("two consumer groups have one name"));
        }
    }
    Ok(stream)
}

fn read_id(reader: &mut Reader) -> Result<StreamId, RdbError> {
    Ok(StreamId::new(reader.number()?, reader.number()?))
}

fn read_raw_id(reader: &mut Reader) -> Result<StreamId, RdbError> {
    reader.array().map(|raw| u128::from_be_bytes(raw).into())
}

fn read_log(kind: u8, reader: &mut Reader) -> Result<Log, RdbError> {
    let mut log = Log::default();
    for _ in 0..reader.count()? {
        let base = u128::from_be_bytes((*reader.string()?).try_into().map_err(|_| BAD_PART)?);
        let part = unpack(base.into(), listpack::read(&reader.string()?)?).ok_or(BAD_PART)?;
        if !log.adopt(part) {
            return Err(RdbError::Damaged("a stream's ids are out of order"));
        }
    }
    let (len, last_id) = (reader.number()?, read_id(reader)?);
    if len != log.len() as u64 {
        return Err(RdbError::Damaged("a stream miscounts its entries"));
    } else if last_id < log.last_id {
        return Err(RdbError::Damaged("a stream has entries after its last id"));
    }
    (log.last_id, log.entries_added) = (last_id, len);
    if kind != kind::STREAM_LISTPACKS {
        // The first id, which the entries have already told.
        read_id(reader)?;
        (log.max_deleted_id, log.entries_added) = (read_id(reader)?, reader.number()?);
    }
    Ok(log)
}

fn unpack(base: StreamId, mut elements: Elements) -> Option<Part> {
    fn integer(elements: &mut Elements) -> Option<i64> {
        elements.next()?.integer()
    }
    fn count(elements: &mut Elements) -> Option<usize> {
        usize::try_from(integer(elements)?).ok().filter(|&count| count <= elements.len())
    }
    /// Too few of them are noticed by whoever expects the next element.
    fn strings<'a>(elements: &mut Elements<'a>, count: usize) -> Vec<Cow<'a, [u8]>> {
        elements.take(count).map(Element::bytes).collect()
    }
    let elements = &mut elements;
    let (live, deleted, shared) = (count(elements)?, count(elements)?, count(elements)?);
    let mut part = Part::new(base, strings(elements, shared).iter().map(AsRef::as_ref));
    integer(elements).filter(|&end| end == 0)?;
    while elements.len() > 0 {
        let flags = integer(elements).filter(|flags| flags & !(DELETED | SHARES_NAMES) == 0)?;
        let shares_names = flags & SHARES_NAMES != 0;
        let millis = base.millis.wrapping_add_signed(integer(elements)?);
        let id = StreamId::new(millis, base.sequence.wrapping_add_signed(integer(elements)?));
        let len = if shares_names { shared } else { 2 * count(elements)? };
        let texts = strings(elements, len);
        integer(elements).filter(|&taken| len > 0 && taken == len as i64 + 3 + i64::from(!shares_names))?;
        part.push(id, shares_names, flags & DELETED != 0, texts.iter().map(AsRef::as_ref));
    }
    (part.live() == live && part.deleted() == deleted && live + deleted > 0).then_some(part)
}

fn read_group(kind: u8, reader: &mut Reader, landmarks: Landmarks) -> Result<Group, RdbError> {
    const BAD_PENDING: RdbError = RdbError::Damaged("a pending entry does not have exactly one consumer");
    let last_delivered = read_id(reader)?;
    let entries_read = match kind {
        kind::STREAM_LISTPACKS => landmarks.added_up_to(last_delivered),
        _ => Some(reader.number()?).filter(|&count| count != UNKNOWN_COUNT),
    };
    let (mut group, mut unowned) = (Group::new(last_delivered, entries_read), BTreeMap::new());
    for _ in 0..reader.count()? {
        let (id, time) = (read_raw_id(reader)?, UnixMillis::from_le_bytes(reader.array()?));
        if unowned.insert(id, (time, reader.number()?)).is_some() {
            return Err(RdbError::Damaged("an entry is pending twice"));
        }
    }
    for _ in 0..reader.count()? {
        let (name, seen) = (reader.string()?, UnixMillis::from_le_bytes(reader.array()?));
        let (consumer, true) = group.attend(&name, seen) else {
            return Err(RdbError::Damaged("two consumers have one name"));
        };
        let active =
            if kind == kind::STREAM_LISTPACKS_3 { UnixMillis::from_le_bytes(reader.array()?) } else { seen };
        if active != NEVER {
            group.set_active(&consumer, active);
        }
        for _ in 0..reader.count()? {
            let id = read_raw_id(reader)?;
            let (time, count) = unowned.remove(&id).ok_or(BAD_PENDING)?;
            group.assign(id, Delivery { consumer: consumer.clone(), time, count });
        }
    }
    if unowned.is_empty() { Ok(group) } else { Err(BAD_PENDING) }
}

#[cfg(test)]
mod tests {
    use super::super::{read_payload, sealed};
    use super::*;
    use crate::store::Value;
    use crate::store::types::stream::{PartLimits, Threshold, Trim};

    const LIMITS: PartLimits = PartLimits { entries: 3, bytes: 0 };

    fn restored(body: &[u8]) -> Result<Stream, RdbError> {
        match read_payload(&sealed(body), &NodeSettings::default())? {
            Value::Stream(stream) => Ok(stream),
            _ => panic!("not a stream"),
        }
    }

    fn dumped(stream: &Stream) -> Vec<u8> {
        let mut body = Vec::new();
        body.push(kind::STREAM_LISTPACKS_2);
        write(stream, &mut body, &mut |_| {});
        body
    }

    fn random_stream(random: &mut fastrand::Rng) -> Stream {
        let (mut stream, mut group) = (Stream::default(), Group::new(StreamId::new(2, 1), Some(2)));
        for millis in 1..random.u64(1..9) {
            let id = StreamId::new(millis, random.u64(..) >> random.u32(..64));
            let texts: [&[u8]; 4] = [b"a", b"", b"-5000", b"text"];
            stream.log.append(id, &[[texts[random.usize(..2)], texts[random.usize(..4)]]], LIMITS);
            let consumer = group.attend(&[random.u8(..2)], 7).0;
            group.assign(id, Delivery { consumer, time: 5, count: millis });
            if random.u8(..4) == 0 {
                stream.log.delete(id);
            }
        }
        stream.groups.insert(b"group"[..].into(), group);
        stream
    }

    #[test]
    fn damage_under_a_valid_checksum_is_refused_or_leaves_a_sound_stream() {
        let mut random = fastrand::Rng::with_seed(1);
        let (rounds, mut refused) = (4000, 0);
        for _ in 0..rounds {
            let mut body = dumped(&random_stream(&mut random));
            assert_eq!(dumped(&restored(&body).unwrap()), body);
            assert!(restored(&body[..random.usize(..body.len())]).is_err());
            let damaged = random.usize(1..body.len());
            body[damaged] = if random.bool() { random.u8(..) } else { body[damaged] ^ 1 };
            let Ok(mut stream) = restored(&body) else {
                refused += 1;
                continue;
            };
            let log = &mut stream.log;
            log.append(log.last_id.next().unwrap(), &[[b"a", b"b"]], LIMITS);
            let ids: Vec<_> = log.after(StreamId::ZERO).map(|entry| entry.id).collect();
            assert!(ids.len() == log.len() && ids.is_sorted_by(|earlier, later| earlier < later));
            assert!(ids.iter().all(|&id| log.get(id).is_some_and(|entry| entry.fields().count() > 0)));
            assert_eq!(log.trim(Trim::Exact(Threshold::MaxLen(1))), ids.len() - 1);
            assert!(restored(&dumped(&stream)).is_ok());
        }
        assert!((rounds / 2..rounds).contains(&refused), "{refused}");
    }

    #[test]
    fn the_encoding_of_redis_5_gets_its_counters_worked_out() {
        let mut body = vec![kind::STREAM_LISTPACKS, 1];
        writer::string(&mut body, &raw_id(StreamId::new(5, 0)));
        let elements: Vec<_> = "2 0 1 f 0  2 0 0 v 4  0 1 0 1 g w 6".split_whitespace().collect();
        writer::string(&mut body, &listpack::of(&elements));
        body.extend(b"\x02\x06\x00\x01\x01g\x05\x00\x00\x01\x01c\x09\0\0\0\0\0\0\0\x00");
        let stream = restored(&body).unwrap();
        let fields: Vec<_> = stream.log.after(StreamId::ZERO).flat_map(|entry| entry.fields()).collect();
        assert_eq!(fields, [[b"f", b"v"], [b"g", b"w"]]);
        let group = &stream.groups[&b"g"[..]];
        assert_eq!((stream.log.entries_added, group.entries_read), (2, Some(1)));
        assert_eq!(group.consumers()[&b"c"[..]].active, Some(9));
    }
}
