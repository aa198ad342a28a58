//! The RDB encodings of the list type.

use super::{RdbError, Reader, Spill, kind, listpack, writer, ziplist};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::types::list::{ChunkLimit, End, List};

/// What a node of the second quicklist format holds: one element, or a listpack.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

pub(super) fn write(list: &List, out: &mut Vec<u8>, spill: Spill) {
    writer::number(out, list.len() as u64);
    for element in list.iter() {
        writer::string(out, element);
        spill(out);
    }
}

pub(super) fn read(kind: u8, reader: &mut Reader, settings: &NodeSettings) -> Result<List, RdbError> {
    let (mut list, limit) = (List::default(), ChunkLimit::new(settings.list_max_listpack_size.0));
    let mut add = |element: &[u8]| list.push(End::Back, element, limit);
    let nodes = if kind == kind::LIST_ZIPLIST { 1 } else { reader.count()? };
    for _ in 0..nodes {
        match kind {
            kind::LIST => add(&reader.string()?),
            kind::LIST_QUICKLIST_2 => match reader.number()? {
                PLAIN_NODE => add(&reader.string()?),
                PACKED_NODE => listpack::read(&reader.string()?)?.for_each(|element| add(&element.bytes())),
                _ => return Err(RdbError::Damaged("a list node of an unknown kind")),
            },
            _ => ziplist::read(&reader.string()?)?.for_each(|element| add(&element.bytes())),
        }
    }
    Ok(list)
}

#[cfg(test)]
mod tests {
    use super::super::samples::{blob, contents, refusal, survives_damage};
    use super::*;

    const NOTHING: [&str; 0] = [];

    #[test]
    fn reads_every_encoding() {
        let elements = ["b", "-5", "", "b"];
        let (front, back) = elements.split_at(2);
        let ziplists =
            [ziplist::of(front), ziplist::of(&NOTHING), ziplist::of(back)].map(|node| blob(&[], &node));
        let nodes = [
            blob(&[2], &listpack::of(&elements[..3])),
            blob(&[2], &listpack::of(&NOTHING)),
            blob(&[1], b"b"),
        ];
        for body in [
            b"\x01\x04\x01b\xc0\xfb\x00\x01b".to_vec(),
            blob(&[kind::LIST_ZIPLIST], b"\x16\0\0\0\x12\0\0\0\x04\0\0\x01b\x03\xfe\xfb\x03\0\x02\x01b\xff"),
            [vec![kind::LIST_QUICKLIST, 3], ziplists.concat()].concat(),
            [vec![kind::LIST_QUICKLIST_2, 3], nodes.concat()].concat(),
        ] {
            assert_eq!(contents(&body).unwrap(), elements);
            survives_damage(&body);
        }
    }

    #[test]
    fn refuses_what_no_list_can_be() {
        assert_eq!(refusal(&blob(&[kind::LIST_QUICKLIST_2, 1, 3], b"x")), "a list node of an unknown kind");
        assert_eq!(
            refusal(&blob(&[kind::LIST_QUICKLIST_2, 1, 2], &listpack::of(&NOTHING))),
            "an empty collection"
        );
        assert_eq!(refusal(b"\x01\x80\xff\xff\xff\xff\x01a"), "a length runs past the end");
    }
}
