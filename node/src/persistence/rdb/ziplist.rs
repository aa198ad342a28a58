//! The ziplist, which Redis wrote before 7.0: a size, the offset of the last element, a count,
//! elements that each begin with the length of the one before, and an end mark.

use super::packed::{self, END, Element, Elements};
use super::{RdbError, Reader};

const HEADER_LEN: usize = 10;
/// Four bytes of length follow.
const LONG_PREVIOUS: u8 = 0xFE;

/// Checks a whole ziplist, and gives its elements.
pub(super) fn read(ziplist: &[u8]) -> Result<Elements<'_>, RdbError> {
    let mut body = packed::unframe(ziplist)?;
    let (last_offset, declared) = (u32::from_le_bytes(body.array()?), u16::from_le_bytes(body.array()?));
    let (mut rest, mut len, mut previous) = (body, 0, 0);
    while !rest.is_empty() {
        let before = rest.len();
        if previous_len(&mut rest)? != previous {
            return Err(RdbError::Damaged("a ziplist element misstates the length before it"));
        }
        content(&mut rest)?;
        (len, previous) = (len + 1, before - rest.len());
    }
    if last_offset as usize != HEADER_LEN + body.len() - previous {
        return Err(RdbError::Damaged("a ziplist misplaces its last element"));
    }
    Elements::counted(body, len, declared, |reader| previous_len(reader).and_then(|_| content(reader)))
}

fn previous_len(reader: &mut Reader) -> Result<usize, RdbError> {
    match reader.byte()? {
        LONG_PREVIOUS => Ok(u32::from_le_bytes(reader.array()?) as usize),
        END => Err(RdbError::Damaged("a ziplist ends early")),
        len => Ok(len.into()),
    }
}

fn content<'a>(reader: &mut Reader<'a>) -> Result<Element<'a>, RdbError> {
    let len = match reader.byte()? {
        first @ ..0x40 => first.into(),
        first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3F, reader.byte()?]).into(),
        0x80..0xC0 => u32::from_be_bytes(reader.array()?) as usize,
        0xFE => return packed::signed(reader, 1),
        0xC0 => return packed::signed(reader, 2),
        0xF0 => return packed::signed(reader, 3),
        0xD0 => return packed::signed(reader, 4),
        0xE0 => return packed::signed(reader, 8),
        first @ 0xF1..=0xFD => return Ok(Element::Integer((first - 0xF1).into())),
        _ => return Err(RdbError::Damaged("an unknown ziplist encoding")),
    };
    reader.bytes(len).map(Element::Bytes)
}

/// A ziplist of these strings.
#[cfg(test)]
pub(super) fn of(texts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let (mut body, mut previous) = (Vec::new(), 0);
    for text in texts.iter().map(AsRef::as_ref) {
        let start = body.len();
        match u8::try_from(previous) {
            Ok(short @ ..LONG_PREVIOUS) => body.push(short),
            _ => body.extend([LONG_PREVIOUS].into_iter().chain((previous as u32).to_le_bytes())),
        }
        match slotwise_common::number::parse_i64(text) {
            Some(small @ 0..=12) => body.push(0xF1 + small as u8),
            Some(integer) => {
                let forms = [(0xFE, 1), (0xC0, 2), (0xF0, 3), (0xD0, 4), (0xE0, 8)];
                let fits = |&(_, width): &(u8, usize)| matches!(integer >> (8 * width - 1), 0 | -1);
                let (tag, width) = forms.into_iter().find(fits).unwrap();
                body.push(tag);
                body.extend(&integer.to_le_bytes()[..width]);
            }
            None => {
                super::writer::number(&mut body, text.len() as u64);
                body.extend(text);
            }
        }
        previous = body.len() - start;
    }
    let end = (HEADER_LEN + body.len()) as u32;
    let count = u16::try_from(texts.len()).unwrap_or(packed::UNCOUNTED);
    [
        &(end + 1).to_le_bytes()[..],
        &(end - previous as u32).to_le_bytes(),
        &count.to_le_bytes(),
        &body,
        &[END],
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_known_ziplist() {
        let ziplist = b"\x15\0\0\0\x11\0\0\0\x03\0\x00\xf3\x02\x03abc\x05\xfe\xfb\xff";
        let expected = [Element::Integer(2), Element::Bytes(b"abc"), Element::Integer(-5)];
        assert_eq!(read(ziplist).unwrap().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn reads_back_and_survives_damage() {
        packed::tests::check_format(of, read);
    }
}
