//! Strings and counters.

use super::Compare::Exact;
use super::Family;
use super::generic::LIFETIMES;

pub(super) const FAMILY: Family = Family {
    name: "string",
    templates: &[
        ("SET @string $value", Exact),
        (
            "SET @string $value { NX | XX | GET | KEEPTTL | EX $seconds | PX $millis | EXAT $unix | PXAT $unixms }",
            Exact,
        ),
        ("SET @number ( $int | $float )", Exact),
        ("( SETNX | GETSET | APPEND ) @string $value", Exact),
        ("( SETEX @string $seconds | PSETEX @string $millis ) $value", Exact),
        ("( GET | GET | GETDEL | STRLEN ) ( @string | @number )", Exact),
        ("GETEX @string [ { PERSIST | EX $seconds | PX $millis | EXAT $unix | PXAT $unixms } ]", Exact),
        // A node refuses these, and the proxy splits them.
        ("( MGET | MGET | EXISTS | TOUCH | DEL | UNLINK ) { {a}string0 | {b}string1 | {c}number0 }", Exact),
        ("MSET { ( {a}string0 | {b}string1 | {c}string0 ) $value }", Exact),
        ("MGET { @string | @ }", Exact),
        ("( MSET | MSETNX ) { @string $value }", Exact),
        ("( GETRANGE | SUBSTR ) @string $int $int", Exact),
        ("SETRANGE @string ( $small | $small | 5000 | 536870912 ) $value", Exact),
        ("( INCR | DECR ) @number", Exact),
        ("( INCRBY | DECRBY ) @number $int", Exact),
        ("INCRBYFLOAT @number $float", Exact),
        ("LCS @string @string [ { LEN | IDX | IDX | MINMATCHLEN $small | WITHMATCHLEN } ]", Exact),
    ],
    words: LIFETIMES,
    contents: Some(("string", "GET $", Exact)),
};
