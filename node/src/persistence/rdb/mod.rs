//! Redis's RDB format: values, the payload of DUMP and RESTORE, and whole files.

mod file;
mod hash;
mod libraries;
mod list;
mod listpack;
mod lzf;
mod packed;
mod reader;
#[cfg(test)]
mod samples;
mod set;
mod sorted_set;
mod stream;
mod writer;
mod ziplist;

use crc::{CRC_64_REDIS, Crc, Table};
pub(crate) use file::{FileReader, FileWriter, Item};
pub(crate) use libraries::{read_libraries, write_libraries};
use reader::Reader;

use crate::settings::NodeSettings;
use crate::store::table::Keyed;
use crate::store::{Entry, Value};

/// What Redis 7.0 writes, so that it and everything newer can read ours.
const WRITTEN_VERSION: u16 = 10;
const NEWEST_REDIS_VERSION: u16 = 12;
/// Valkey 9 moved to numbers of its own.
const VALKEY_9_VERSION: u16 = 80;

static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// The type bytes.
mod kind {
    pub(super) const STRING: u8 = 0;
    pub(super) const LIST: u8 = 1;
    pub(super) const SET: u8 = 2;
    pub(super) const ZSET: u8 = 3;
    pub(super) const HASH: u8 = 4;
    pub(super) const ZSET_2: u8 = 5;
    pub(super) const MODULE: u8 = 6;
    pub(super) const MODULE_2: u8 = 7;
    pub(super) const HASH_ZIPMAP: u8 = 9;
    pub(super) const LIST_ZIPLIST: u8 = 10;
    pub(super) const SET_INTSET: u8 = 11;
    pub(super) const ZSET_ZIPLIST: u8 = 12;
    pub(super) const HASH_ZIPLIST: u8 = 13;
    pub(super) const LIST_QUICKLIST: u8 = 14;
    pub(super) const STREAM_LISTPACKS: u8 = 15;
    pub(super) const HASH_LISTPACK: u8 = 16;
    pub(super) const ZSET_LISTPACK: u8 = 17;
    pub(super) const LIST_QUICKLIST_2: u8 = 18;
    pub(super) const STREAM_LISTPACKS_2: u8 = 19;
    pub(super) const SET_LISTPACK: u8 = 20;
    pub(super) const STREAM_LISTPACKS_3: u8 = 21;
    /// Valkey 9 and Redis 7.4 use these for different layouts of the same feature.
    pub(super) const HASH_WITH_EXPIRIES: std::ops::RangeInclusive<u8> = 22..=25;
}

/// Why a payload cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RdbError {
    #[error("DUMP payload version or checksum are wrong")]
    Envelope,
    #[error("Bad data format: {0}")]
    Damaged(&'static str),
    #[error("Bad data format: Slotwise has no {0} type")]
    Unsupported(&'static str),
}

/// Is given the output between two elements of a value, and may empty it.
type Spill<'a> = &'a mut dyn FnMut(&mut Vec<u8>);

fn kind_of(entry: &Entry) -> u8 {
    match entry.value() {
        None | Some(Value::String(_)) => kind::STRING,
        Some(Value::List(_)) => kind::LIST,
        Some(Value::Set(_)) => kind::SET,
        Some(Value::SortedSet(_)) => kind::ZSET_2,
        Some(Value::Hash(_)) => kind::HASH,
        Some(Value::Stream(_)) => kind::STREAM_LISTPACKS_2,
    }
}

fn write_value(entry: &Entry, out: &mut Vec<u8>, spill: Spill) {
    match entry.value() {
        None | Some(Value::String(_)) => writer::string(out, entry.as_string().unwrap_or_default()),
        Some(Value::List(value)) => list::write(value, out, spill),
        Some(Value::Set(value)) => set::write(value, out, spill),
        Some(Value::SortedSet(value)) => sorted_set::write(value, out, spill),
        Some(Value::Hash(value)) => hash::write(value, out, spill),
        Some(Value::Stream(value)) => stream::write(value, out, spill),
    }
}

/// Appends an entry's value as DUMP gives it: type, value, version, checksum.
pub(crate) fn write_payload(entry: &Entry, out: &mut Vec<u8>) {
    let start = out.len();
    out.push(kind_of(entry));
    write_value(entry, out, &mut |_| {});
    seal(out, start);
}

/// Appends a key with its deadline and the record of its use, for another Slotwise node.
pub(crate) fn write_entry(entry: &Entry, out: &mut Vec<u8>) {
    out.extend(entry.access().to_le_bytes());
    out.extend([kind_of(entry), entry.deadline().is_some().into()]);
    out.extend(entry.deadline().iter().flat_map(|deadline| deadline.to_le_bytes()));
    writer::string(out, entry.key());
    write_value(entry, out, &mut |_| {});
}

/// Takes what `write_entry` wrote off the start of `input`.
pub(crate) fn read_entry(input: &mut &[u8], settings: &NodeSettings) -> Result<Entry, RdbError> {
    let mut reader = Reader::new(input);
    let (access, [kind, is_volatile]) = (u32::from_le_bytes(reader.array()?), reader.array()?);
    let deadline = (is_volatile != 0).then(|| reader.array().map(i64::from_le_bytes)).transpose()?;
    let key = reader.string()?;
    let mut entry = match kind {
        kind::STRING => Entry::string(&key, &reader.string()?, deadline),
        _ => Entry::new(&key, read_value(kind, &mut reader, settings)?, deadline),
    };
    if entry.value().is_some_and(Value::is_vacant) {
        return Err(RdbError::Damaged("an empty collection"));
    }
    entry.set_access(access);
    *input = &input[input.len() - reader.len()..];
    Ok(entry)
}

/// Appends the version, and the checksum of everything from `start` on.
fn seal(out: &mut Vec<u8>, start: usize) {
    out.extend(WRITTEN_VERSION.to_le_bytes());
    out.extend(CHECKSUM.checksum(&out[start..]).to_le_bytes());
}

/// The payload of a body built by hand: a type byte and a value.
#[cfg(test)]
fn sealed(body: &[u8]) -> Vec<u8> {
    let mut payload = body.to_vec();
    seal(&mut payload, 0);
    payload
}

/// What is inside the version and the checksum, if those are right.
fn unseal(payload: &[u8]) -> Result<Reader<'_>, RdbError> {
    let (checked, checksum) = payload.split_last_chunk().ok_or(RdbError::Envelope)?;
    let (body, version) = checked.split_last_chunk().ok_or(RdbError::Envelope)?;
    let is_known = matches!(u16::from_le_bytes(*version), 0..=NEWEST_REDIS_VERSION | VALKEY_9_VERSION);
    let is_intact = CHECKSUM.checksum(checked) == u64::from_le_bytes(*checksum);
    if is_known && is_intact { Ok(Reader::new(body)) } else { Err(RdbError::Envelope) }
}

pub(crate) fn read_payload(payload: &[u8], settings: &NodeSettings) -> Result<Value, RdbError> {
    let mut reader = unseal(payload)?;
    let value = read_value(reader.byte()?, &mut reader, settings)?;
    if value.is_vacant() {
        return Err(RdbError::Damaged("an empty collection"));
    }
    if reader.is_empty() { Ok(value) } else { Err(RdbError::Damaged("bytes after the value")) }
}

fn read_value(kind: u8, reader: &mut Reader, settings: &NodeSettings) -> Result<Value, RdbError> {
    use kind::*;
    Ok(match kind {
        STRING => Value::String(reader.string()?.into_owned()),
        LIST | LIST_ZIPLIST | LIST_QUICKLIST | LIST_QUICKLIST_2 => list::read(kind, reader, settings)?.into(),
        SET | SET_INTSET | SET_LISTPACK => set::read(kind, reader, settings)?.into(),
        ZSET | ZSET_2 | ZSET_ZIPLIST | ZSET_LISTPACK => sorted_set::read(kind, reader, settings)?.into(),
        HASH | HASH_ZIPMAP | HASH_ZIPLIST | HASH_LISTPACK => hash::read(kind, reader, settings)?.into(),
        STREAM_LISTPACKS | STREAM_LISTPACKS_2 | STREAM_LISTPACKS_3 => {
            stream::read(kind, reader, settings)?.into()
        }
        MODULE | MODULE_2 => return Err(RdbError::Unsupported("module")),
        _ if HASH_WITH_EXPIRIES.contains(&kind) => {
            return Err(RdbError::Unsupported("hash-with-field-expiry"));
        }
        _ => return Err(RdbError::Damaged("an unknown type")),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_string(payload: &[u8]) -> Result<Vec<u8>, RdbError> {
        let Value::String(text) = read_payload(payload, &NodeSettings::default())? else {
            panic!("not a string")
        };
        Ok(text)
    }

    #[test]
    fn reads_what_valkey_9_wrote() {
        assert_eq!(read_string(b"\x00\xc0\x01P\x00\xe9R.'OSv\x08").unwrap(), b"1");
    }

    #[test]
    fn strings_read_back_and_any_damage_is_refused() {
        let mut random = fastrand::Rng::with_seed(1);
        let texts = [0, 63, 64, 16383, 16384].map(|len| vec![b'x'; len]);
        let numbers =
            ["-129", "127", "40000", "-2147483648", "2147483648", "007"].map(|text| text.as_bytes().to_vec());
        for text in texts.into_iter().chain(numbers) {
            let mut payload = Vec::new();
            write_payload(&Entry::string(b"key", &text, None), &mut payload);
            assert_eq!(read_string(&payload), Ok(text));
            let damaged = random.usize(..payload.len());
            payload[damaged] ^= random.u8(1..);
            assert_eq!(read_string(&payload), Err(RdbError::Envelope));
        }
    }

    #[test]
    fn lengths_are_not_trusted_and_foreign_types_are_named() {
        let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
        for body in [[b"\x00", &huge[..], b"a"].concat(), [b"\x00\xc3\x02", &huge[..], b"\x00a"].concat()] {
            assert!(matches!(read_string(&sealed(&body)), Err(RdbError::Damaged(_))));
        }
        assert_eq!(read_string(&sealed(b"\x07")), Err(RdbError::Unsupported("module")));
    }

    #[test]
    fn arbitrary_bodies_under_a_valid_checksum_never_panic() {
        let mut random = fastrand::Rng::with_seed(2);
        let (settings, mut accepted) = (NodeSettings::default(), 0);
        for _ in 0..50_000 {
            let mut body = vec![random.u8(..26)];
            body.extend(
                (0..random.usize(..12)).map(|_| if random.bool() { random.u8(..4) } else { random.u8(..) }),
            );
            accepted += usize::from(read_payload(&sealed(&body), &settings).is_ok());
        }
        assert!(accepted > 0);
    }
}
