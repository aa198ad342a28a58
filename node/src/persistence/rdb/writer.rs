//! Writes RDB's lengths and strings.

use slotwise_common::number::parse_i64;

/// A number in the length encoding.
pub(super) fn number(out: &mut Vec<u8>, number: u64) {
    match number {
        ..0x40 => out.push(number as u8),
        0x40..0x4000 => out.extend((number as u16 | 0x4000).to_be_bytes()),
        0x4000..0x1_0000_0000 => out.extend([0x80].into_iter().chain((number as u32).to_be_bytes())),
        _ => out.extend([0x81].into_iter().chain(number.to_be_bytes())),
    }
}

/// Strings are never compressed: migration is bound by the processor sooner than by the network.
pub(super) fn string(out: &mut Vec<u8>, text: &[u8]) {
    match parse_i64(text).and_then(|integer| i32::try_from(integer).ok()) {
        Some(integer) => {
            let form = u8::from(i8::try_from(integer).is_err()) + u8::from(i16::try_from(integer).is_err());
            out.push(0xC0 | form);
            out.extend_from_slice(&integer.to_le_bytes()[..1 << form]);
        }
        None => {
            number(out, text.len() as u64);
            out.extend_from_slice(text);
        }
    }
}
