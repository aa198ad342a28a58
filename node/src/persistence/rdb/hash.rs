//! The RDB encodings of the hash type.

use super::{RdbError, Reader, Spill, kind, listpack, writer, ziplist};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::types::hash::Hash;
use crate::store::types::packed::Limits;

const ZIPMAP_END: u8 = 0xFF;
/// As a length, it says that four bytes follow; as the count, that there are too many fields for a byte.
const ZIPMAP_LARGE: u8 = 0xFE;

pub(super) fn write(hash: &Hash, out: &mut Vec<u8>, spill: Spill) {
    writer::number(out, hash.len() as u64);
    for (field, value) in hash.iter() {
        writer::string(out, field);
        writer::string(out, value);
        spill(out);
    }
}

pub(super) fn read(kind: u8, reader: &mut Reader, settings: &NodeSettings) -> Result<Hash, RdbError> {
    let limits = Hash::limits(settings);
    if kind == kind::HASH {
        let len = reader.count()?;
        let mut hash = Hash::expecting(len, limits);
        (0..len).try_for_each(|_| add(&mut hash, &reader.string()?, &reader.string()?, limits))?;
        return Ok(hash);
    }
    let packed = reader.string()?;
    let elements = match kind {
        kind::HASH_ZIPMAP => return read_zipmap(&packed, limits),
        kind::HASH_ZIPLIST => ziplist::read(&packed)?,
        _ => listpack::read(&packed)?,
    };
    let mut hash = Hash::expecting(elements.len() / 2, limits);
    elements
        .pairs()?
        .try_for_each(|(field, value)| add(&mut hash, &field.bytes(), &value.bytes(), limits))?;
    Ok(hash)
}

fn add(hash: &mut Hash, field: &[u8], value: &[u8], limits: Limits) -> Result<(), RdbError> {
    hash.insert(field, value, limits).then_some(()).ok_or(RdbError::Damaged("a hash has a field twice"))
}

/// A count, then `length field length slack value` and `slack` unused bytes for each field, then an end mark.
fn read_zipmap(zipmap: &[u8], limits: Limits) -> Result<Hash, RdbError> {
    const MALFORMED: RdbError = RdbError::Damaged("a malformed zipmap");
    let [declared, body @ .., ZIPMAP_END] = zipmap else { return Err(MALFORMED) };
    let length = |body: &mut Reader| match body.byte()? {
        ZIPMAP_END => Err(MALFORMED),
        ZIPMAP_LARGE => Ok(u32::from_le_bytes(body.array()?) as usize),
        len => Ok(len.into()),
    };
    let (mut body, mut hash) = (Reader::new(body), Hash::default());
    while !body.is_empty() {
        let field = length(&mut body).and_then(|len| body.bytes(len))?;
        let (len, slack) = (length(&mut body)?, body.byte()?);
        add(&mut hash, field, body.bytes(len)?, limits)?;
        body.bytes(slack.into())?;
    }
    if *declared == ZIPMAP_LARGE || usize::from(*declared) == hash.len() { Ok(hash) } else { Err(MALFORMED) }
}

#[cfg(test)]
mod tests {
    use super::super::samples::{blob, contents, refusal, survives_damage};
    use super::*;

    #[test]
    fn reads_every_encoding() {
        let long = "v".repeat(300);
        let pairs = ["a", "-70000", "12", "", "long", &long];
        let zipmap =
            [b"\x03\x01a\x06\x02-70000??\x0212\x00\x00\x04long\xfe\x2c\x01\0\0\0", long.as_bytes(), b"\xff"]
                .concat();
        let plain =
            [b"\x04\x03\x01a\xc2\x90\xee\xfe\xff\xc0\x0c\x00\x04long\x41\x2c", long.as_bytes()].concat();
        for body in [
            plain,
            blob(&[kind::HASH_ZIPMAP], &zipmap),
            blob(&[kind::HASH_ZIPMAP], &[b"\xfe", &zipmap[1..]].concat()),
            blob(&[kind::HASH_ZIPLIST], &ziplist::of(&pairs)),
            blob(&[kind::HASH_LISTPACK], &listpack::of(&pairs)),
        ] {
            assert_eq!(contents(&body).unwrap(), ["12=", "a=-70000", &format!("long={long}")]);
            survives_damage(&body);
        }
    }

    #[test]
    fn refuses_what_no_hash_can_be() {
        let twice = ["1", "x", "1", "y"];
        for body in [
            b"\x04\x02\x011\x01x\xc0\x01\x01y".to_vec(),
            blob(&[kind::HASH_ZIPMAP], b"\x02\x011\x01\0x\x011\x01\0y\xff"),
            blob(&[kind::HASH_ZIPLIST], &ziplist::of(&twice)),
            blob(&[kind::HASH_LISTPACK], &listpack::of(&twice)),
        ] {
            assert_eq!(refusal(&body), "a hash has a field twice");
        }
        assert_eq!(refusal(&blob(&[kind::HASH_ZIPMAP], b"\x02\x011\x01\0x\xff")), "a malformed zipmap");
        assert_eq!(
            refusal(&blob(&[kind::HASH_LISTPACK], &listpack::of(&["a"]))),
            "half a pair in a packed list"
        );
        assert_eq!(refusal(b"\x04\x00"), "an empty collection");
    }
}
