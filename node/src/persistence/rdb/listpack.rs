//! The listpack: a size, a count, elements that are each followed by their own length, and an end mark.

use slotwise_common::number::parse_i64;

use super::packed::{self, END, Element, Elements, UNCOUNTED};
use super::{RdbError, Reader};

const HEADER_LEN: usize = 6;

/// Checks a whole listpack, and gives its elements.
pub(super) fn read(listpack: &[u8]) -> Result<Elements<'_>, RdbError> {
    let mut body = packed::unframe(listpack)?;
    let declared = u16::from_le_bytes(body.array()?);
    let (mut rest, mut len) = (body, 0);
    while !rest.is_empty() {
        decode(&mut rest)?;
        len += 1;
    }
    Elements::counted(body, len, declared, decode)
}

fn decode<'a>(reader: &mut Reader<'a>) -> Result<Element<'a>, RdbError> {
    let before = reader.len();
    let element = match reader.byte()? {
        first @ ..0x80 => Element::Integer(first.into()),
        first @ 0x80..0xC0 => Element::Bytes(reader.bytes(usize::from(first & 0x3F))?),
        first @ 0xC0..0xE0 => {
            let thirteen_bits = i16::from_be_bytes([first, reader.byte()?]) << 3 >> 3;
            Element::Integer(thirteen_bits.into())
        }
        first @ 0xE0..0xF0 => {
            let len = u16::from_be_bytes([first & 0x0F, reader.byte()?]);
            Element::Bytes(reader.bytes(len.into())?)
        }
        0xF0 => {
            let len = u32::from_le_bytes(reader.array()?);
            Element::Bytes(reader.bytes(len as usize)?)
        }
        first @ 0xF1..=0xF3 => packed::signed(reader, usize::from(first - 0xF1) + 2)?,
        0xF4 => packed::signed(reader, 8)?,
        _ => return Err(RdbError::Damaged("an unknown listpack encoding")),
    };
    let len = before - reader.len();
    // Valkey 9 leaves out the leading zero that `back_width` makes room for at three lengths.
    let width = if reader.clone().byte()? == 0 { back_width(len) } else { len.ilog2() as usize / 7 + 1 };
    if !reader.bytes(width)?.iter().copied().eq(back_length(len, width)) {
        return Err(RdbError::Damaged("a listpack element misstates its length"));
    }
    Ok(element)
}

/// Redis widens the length after an element one short of where it would have to, except the first time.
fn back_width(len: usize) -> usize {
    1 + [128, (1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1].partition_point(|&from| from <= len)
}

/// The bytes after an element of `len` bytes, by which a listpack is walked backwards.
fn back_length(len: usize, width: usize) -> impl Iterator<Item = u8> {
    (0..width)
        .map(move |index| ((len >> (7 * (width - 1 - index))) as u8 & 0x7F) | (u8::from(index > 0) << 7))
}

/// A listpack being built. Its user keeps it under the format's 4 GiB.
pub(super) struct Writer {
    out: Vec<u8>,
    len: usize,
}

impl Writer {
    pub(super) fn new() -> Self {
        Self { out: vec![0; HEADER_LEN], len: 0 }
    }

    pub(super) fn integer(&mut self, integer: i64) {
        let start = self.out.len();
        match integer {
            0..128 => self.out.push(integer as u8),
            -4096..4096 => self.out.extend((integer as u16 & 0x1FFF | 0xC000).to_be_bytes()),
            _ => {
                let (tag, width) = match integer {
                    -0x8000..0x8000 => (0xF1, 2),
                    -0x80_0000..0x80_0000 => (0xF2, 3),
                    -0x8000_0000..0x8000_0000 => (0xF3, 4),
                    _ => (0xF4, 8),
                };
                self.out.push(tag);
                self.out.extend_from_slice(&integer.to_le_bytes()[..width]);
            }
        }
        self.end_element(start);
    }

    pub(super) fn string(&mut self, text: &[u8]) {
        if let Some(integer) = parse_i64(text) {
            return self.integer(integer);
        }
        let start = self.out.len();
        match text.len() {
            len @ ..64 => self.out.push(0x80 | len as u8),
            len @ 64..4096 => self.out.extend((len as u16 | 0xE000).to_be_bytes()),
            len => self.out.extend([0xF0].into_iter().chain((len as u32).to_le_bytes())),
        }
        self.out.extend_from_slice(text);
        self.end_element(start);
    }

    fn end_element(&mut self, start: usize) {
        let len = self.out.len() - start;
        self.out.extend(back_length(len, back_width(len)));
        self.len += 1;
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.out.push(END);
        let size = self.out.len() as u32;
        self.out[..4].copy_from_slice(&size.to_le_bytes());
        self.out[4..HEADER_LEN].copy_from_slice(&u16::try_from(self.len).unwrap_or(UNCOUNTED).to_le_bytes());
        self.out
    }
}

/// A listpack of these strings.
#[cfg(test)]
pub(super) fn of(texts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut writer = Writer::new();
    texts.iter().for_each(|text| writer.string(text.as_ref()));
    writer.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_what_redis_wrote() {
        let texts = ["a", "5", "-3", "70000"];
        let listpack = b"\x14\0\0\0\x04\0\x81a\x02\x05\x01\xdf\xfd\x02\xf2\x70\x11\x01\x04\xff";
        assert_eq!(of(&texts), listpack);
        let integers: Vec<_> = read(listpack).unwrap().map(Element::integer).collect();
        assert_eq!(integers, [None, Some(5), Some(-3), Some(70000)]);
    }

    #[test]
    fn both_spellings_of_a_length_of_16383_are_read() {
        let text = vec![b'x'; 16378];
        let by_redis = of(&[&text]);
        assert!(by_redis.ends_with(b"x\x00\xff\xff\xff"));
        let mut by_valkey = [&by_redis[..by_redis.len() - 4], b"\x7f\xff\xff"].concat();
        by_valkey[0] -= 1;
        for listpack in [by_redis, by_valkey] {
            assert_eq!(read(&listpack).unwrap().collect::<Vec<_>>(), [Element::Bytes(&text)]);
        }
    }

    #[test]
    fn reads_back_and_survives_damage() {
        packed::tests::check_format(of, read);
    }
}
