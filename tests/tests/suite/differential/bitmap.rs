//! The bitmap commands.

use super::Compare::Exact;
use super::Family;
use super::grammar::{pick, text};

pub(super) const FAMILY: Family = Family {
    name: "bitmap",
    templates: &[
        ("SETBIT @bits $offset ( 0 | 1 | 1 | $small )", Exact),
        ("SET @bits $pattern", Exact),
        ("GETBIT @bits $offset", Exact),
        ("BITCOUNT @bits [ $index $index [ BYTE | BIT ] ]", Exact),
        ("BITPOS @bits ( 0 | 1 | 0 | 1 | 2 ) [ $index [ $index [ BYTE | BIT ] ] ]", Exact),
        ("BITOP ( AND | OR | XOR ) @bits { @bits }", Exact),
        ("BITOP NOT @bits @bits [ [ @bits ] ]", Exact),
        (
            "BITFIELD @bits { GET $type $place | SET $type $place $amount | INCRBY $type $place $int \
             | OVERFLOW ( WRAP | SAT | FAIL ) }",
            Exact,
        ),
        ("BITFIELD_RO @bits { GET $type $place } [ [ OVERFLOW SAT | SET u8 0 1 ] ]", Exact),
    ],
    words: &[
        ("offset", |random| match random.u8(..20) {
            0 => pick(random, &["-1", "4294967296", "#1"]),
            _ => text(random.u16(..300)),
        }),
        ("index", |random| match random.u8(..20) {
            0 => pick(random, &["9223372036854775807", "-9223372036854775807", "4294967296"]),
            1..8 => text(random.i16(-300..300)),
            _ => text(random.i8(-30..30)),
        }),
        // Long stretches of equal bits, which are passed over by the word.
        ("pattern", |random| {
            let filler = if random.bool() { 0 } else { 0xFF };
            (0..random.usize(..40))
                .map(|_| if random.u8(..16) == 0 { random.u8(..) } else { filler })
                .collect()
        }),
        ("type", |random| match random.u8(..30) {
            0 => pick(random, &["u64", "i65", "i0", "u", "x8", "I8", "U8"]),
            1..12 => pick(random, &["i64", "u63", "i63", "i1", "u1", "i8", "u8"]),
            _ => text(format_args!("{}{}", if random.bool() { 'i' } else { 'u' }, random.u8(1..64))),
        }),
        ("place", |random| match random.u8(..40) {
            0 => pick(random, &["-1", "#-1", "#", "4294967296", "#4294967296"]),
            1..12 => text(format_args!("#{}", random.u8(..5))),
            _ => text(random.u8(..200)),
        }),
        // Below -2^62, Valkey can saturate at the wrong end.
        ("amount", |random| text((random.i64(..) >> random.u32(..64)).max(-1 << 62))),
    ],
    contents: None,
};
