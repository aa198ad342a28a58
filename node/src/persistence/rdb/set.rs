//! The RDB encodings of the set type.

use super::{RdbError, Reader, Spill, kind, listpack, packed, writer};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::types::set::Set;

pub(super) fn write(set: &Set, out: &mut Vec<u8>, spill: Spill) {
    writer::number(out, set.len() as u64);
    for member in set.iter() {
        writer::string(out, &member);
        spill(out);
    }
}

pub(super) fn read(kind: u8, reader: &mut Reader, settings: &NodeSettings) -> Result<Set, RdbError> {
    let (mut set, limits) = (Set::default(), Set::limits(settings));
    let mut add = |member: &[u8]| {
        set.insert(member, limits).then_some(()).ok_or(RdbError::Damaged("a set has a member twice"))
    };
    match kind {
        kind::SET => (0..reader.count()?).try_for_each(|_| add(&reader.string()?))?,
        kind::SET_INTSET => read_intset(Reader::new(&reader.string()?), add)?,
        _ => listpack::read(&reader.string()?)?.try_for_each(|member| add(&member.bytes()))?,
    }
    Ok(set)
}

/// A width, a count, and that many integers of that width in ascending order.
fn read_intset(
    mut intset: Reader,
    mut add: impl FnMut(&[u8]) -> Result<(), RdbError>,
) -> Result<(), RdbError> {
    let (width, len) = (u32::from_le_bytes(intset.array()?), u32::from_le_bytes(intset.array()?));
    if !matches!(width, 2 | 4 | 8) {
        return Err(RdbError::Damaged("an intset of an unknown width"));
    }
    let mut previous = None;
    for _ in 0..len {
        let member = packed::signed(&mut intset, width as usize)?;
        if member.integer() < previous {
            return Err(RdbError::Damaged("an intset is out of order"));
        }
        previous = member.integer();
        add(&member.bytes())?;
    }
    if intset.is_empty() { Ok(()) } else { Err(RdbError::Damaged("an intset miscounts its members")) }
}

#[cfg(test)]
mod tests {
    use super::super::samples::{blob, contents, refusal, survives_damage};
    use super::*;

    fn intset(width: u32, len: u32, members: &[i64]) -> Vec<u8> {
        let members = members.iter().flat_map(|member| member.to_le_bytes().into_iter().take(width as usize));
        let header = [width, len].into_iter().flat_map(u32::to_le_bytes);
        blob(&[kind::SET_INTSET], &header.chain(members).collect::<Vec<_>>())
    }

    #[test]
    fn reads_every_encoding() {
        let intsets = [2, 4, 8].map(|width| intset(width, 3, &[-32768, 0, 7]));
        let others = [
            b"\x02\x03\x017\xc1\x00\x80\xc0\x00".to_vec(),
            blob(&[kind::SET_LISTPACK], &listpack::of(&["7", "0", "-32768"])),
        ];
        for body in intsets.iter().chain(&others) {
            assert_eq!(contents(body).unwrap(), ["-32768", "0", "7"]);
            survives_damage(body);
        }
    }

    #[test]
    fn refuses_what_no_set_can_be() {
        for (body, reason) in [
            (b"\x02\x02\x011\xc0\x01".to_vec(), "a set has a member twice"),
            (blob(&[kind::SET_LISTPACK], &listpack::of(&["a", "b", "a"])), "a set has a member twice"),
            (intset(2, 2, &[1, 1]), "a set has a member twice"),
            (intset(2, 2, &[2, 1]), "an intset is out of order"),
            (intset(3, 1, &[1]), "an intset of an unknown width"),
            (intset(2, 1, &[1, 2]), "an intset miscounts its members"),
            (intset(8, u32::MAX, &[1]), "a length runs past the end"),
            (intset(2, 0, &[]), "an empty collection"),
        ] {
            assert_eq!(refusal(&body), reason);
        }
    }
}
