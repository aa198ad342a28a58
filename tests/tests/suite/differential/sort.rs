//! SORT. Its keys are spelt out, as patterns have to name their hash tag.

use slotwise_tests::Value;

use super::Compare::{self, After, Custom, Exact};
use super::grammar::{Request, pick, text};
use super::{Family, Pair, UNORDERED};

pub(super) const SAME_LENGTH: Compare = After(|reply| Value::Scalar(b':', text(reply.items().len())));

pub(super) const FAMILY: Family = Family {
    name: "sort",
    templates: &[
        ("( RPUSH {a}ids-list { $id } | SADD {a}ids-set { $id } | ZADD {a}ids-zset { $small $id } )", Exact),
        (
            "( SET $weight ( $small | $small | $float ) | HSET $record f $small g $value | DEL $weight $record $ids )",
            Exact,
        ),
        ("( SORT | SORT_RO ) $ids [ { ASC | DESC | LIMIT $int $int | BY $by | GET $get } ]", Custom(sort)),
        ("( SORT | SORT_RO ) $ids ALPHA [ { DESC | LIMIT $small $small | GET $get } ]", Custom(sort)),
        (
            "SORT $ids [ { DESC | LIMIT $small $small | BY $by | BY nosort | GET $get } ] STORE {a}list0",
            Custom(sort),
        ),
        // The order among equal texts is free, so only they are listed.
        ("SORT $ids ALPHA GET {a}w* BY {a}w* [ { DESC | LIMIT $small $small } ]", Custom(sort)),
        (
            "SORT ( {a}ids-list | {a}ids-zset ) BY nosort [ { DESC | ALPHA | LIMIT $int $int | BY $by | GET $get } ]",
            Custom(sort),
        ),
        ("SORT {a}ids-set BY nosort [ DESC ] [ GET $get ]", Custom(sort)),
        ("SORT ( @list | @ints | @zset | @ ) [ DESC ] [ LIMIT $small $small ] [ STORE @list ]", Custom(sort)),
        (
            "( SORT | SORT_RO ) ( @list | @set | @zset ) ALPHA [ DESC ] [ LIMIT $small $small ] STORE @list",
            Custom(sort),
        ),
    ],
    words: &[
        ("id", |random| text(random.i8(-2..14))),
        ("ids", |random| pick(random, &["{a}ids-list", "{a}ids-set", "{a}ids-zset"])),
        ("weight", |random| text(format_args!("{{a}}w{}", random.i8(-2..14)))),
        ("record", |random| text(format_args!("{{a}}r{}:", random.i8(-2..14)))),
        ("by", |random| pick(random, &["{a}w*", "{a}w*", "{a}r*:->f", "{a}r*:->f", "{a}r*:", "w*", "{b}w*"])),
        ("get", |random| {
            pick(
                random,
                &[
                    "#",
                    "#",
                    "{a}w*",
                    "{a}r*:->g",
                    "{a}r*:->f",
                    "{a}r*:->",
                    "{a}w*->f",
                    "{a}w1",
                    "{a}**",
                    "*{a}",
                ],
            )
        }),
    ],
    contents: None,
};

/// Unless it is stored, the order is free for a set that is not sorted, and for texts with a NUL in
/// them, at which Valkey stops comparing.
fn sort(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let has = |word: &str| request.iter().any(|arg| arg == word.as_bytes());
    let key = request.get(1).map_or(&[][..], Vec::as_slice);
    let is_unsorted = request.windows(2).any(|option| option[0] == b"BY" && !option[1].contains(&b'*'));
    let is_free = is_unsorted && pair.theirs.call_args(&[b"TYPE", key]) == "set"
        || has("ALPHA") && key.get(3..6) != Some(b"ids");
    let compare = match (is_free && !has("STORE"), has("LIMIT")) {
        (false, _) => Exact,
        (true, false) => UNORDERED,
        (true, true) => SAME_LENGTH,
    };
    pair.agree(request, compare)
}
