//! Keys of any type, expiry and transactions.

use slotwise_tests::Value;

use super::Compare::{self, Custom, Exact, Within};
use super::grammar::{Draw, Request, pick};
use super::{Family, Pair, UNORDERED};

/// The two servers run a command at slightly different times.
pub(super) const SAME_MILLIS: Compare = Within(90_000);

/// Far off, long past or invalid, so that no key expires between the two servers' turns.
pub(super) const LIFETIMES: &[(&str, Draw)] = &[
    ("seconds", |random| pick(random, &["100000", "200000", "300000", "0", "-1", "9223372036854775807"])),
    ("millis", |random| {
        pick(random, &["400000000", "500000000", "600000000", "0", "-5", "9223372036854775807"])
    }),
    ("unix", |random| {
        pick(random, &["4000000000", "4000001000", "4000002000", "1", "0", "9223372036854776"])
    }),
    ("unixms", |random| pick(random, &["4000000000499", "4000001000500", "9223372036854775", "1", "-1"])),
];

pub(super) const FAMILY: Family = Family {
    name: "generic",
    templates: &[
        ("( DEL | UNLINK ) @ [ @ ]", Exact),
        ("( EXISTS | TOUCH ) { @ }", Exact),
        ("( TYPE | PERSIST ) @", Exact),
        ("( RENAME | RENAMENX ) @ @", Exact),
        ("COPY @ @ [ DB ( 0 | 9 | 16 ) ] [ REPLACE ]", Exact),
        ("MOVE @ ( 0 | 9 | 16 | -1 )", Exact),
        // GT and LT would compare two relative deadlines that are a moment apart, or not.
        ("( EXPIRE @ $seconds | PEXPIRE @ $millis ) [ { NX | XX } ]", Exact),
        ("( EXPIREAT @ $unix | PEXPIREAT @ $unixms ) [ { NX | XX | GT | LT } ]", Exact),
        ("( TTL | EXPIRETIME ) @", Within(90)),
        ("( PTTL | PEXPIRETIME ) @", SAME_MILLIS),
        ("KEYS $glob", UNORDERED),
        ("DBSIZE", Exact),
        (
            "SCAN 0 [ MATCH $glob ] [ COUNT $small ] [ TYPE ( string | hash | ZSET | list | set | stream ) ]",
            Custom(whole_scan),
        ),
        ("RANDOMKEY", Custom(random_key)),
        ("OBJECT ( ENCODING | IDLETIME | REFCOUNT | FREQ ) @", Custom(same_kind_of_reply)),
        ("MEMORY USAGE @ [ SAMPLES $small ]", Custom(same_kind_of_reply)),
        ("DUMP @", Custom(same_kind_of_reply)),
        (
            "( RESTORE | RESTORE-ASKING ) @ ( 0 | $millis | $unixms ABSTTL ) [ REPLACE ] [ IDLETIME $small | FREQ $int ]",
            Custom(restore),
        ),
        (
            "WATCH { @string } ; APPEND @string x ; MULTI ; INCR @number ; GET @string ; ( EXEC | EXEC | DISCARD )",
            Exact,
        ),
    ],
    words: LIFETIMES,
    contents: None,
};

/// Follows each side's cursor, which is the argument at `position`, to its end. Elements come in groups.
pub(super) fn scan_to_end(
    pair: &mut Pair,
    request: &Request,
    position: usize,
    group: usize,
) -> Result<Value, String> {
    let [ours, theirs] = [&mut pair.ours, &mut pair.theirs].map(|client| {
        let (mut request, mut found) = (request.clone(), std::collections::BTreeSet::new());
        loop {
            let page = client.call_args(&request);
            if page.is_error() {
                return page;
            }
            found.extend(page.items()[1].items().chunks(group).map(<[Value]>::to_vec));
            if page.items()[0] == "0" {
                return Value::Aggregate(b'*', found.into_iter().flatten().collect());
            }
            request[position] = page.items()[0].bytes().to_vec();
        }
    });
    Exact.check(ours, theirs)
}

fn whole_scan(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    scan_to_end(pair, request, 1, 1)
}

fn same_kind_of_reply(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let kind = |reply: &Value| match reply {
        Value::Scalar(kind, _) => Value::Scalar(*kind, Vec::new()),
        other => other.clone(),
    };
    pair.agree(request, Compare::After(kind))
}

fn random_key(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let key = same_kind_of_reply(pair, request)?;
    let exists = key.is_null() || pair.theirs.call_args(&[b"EXISTS", key.bytes()]) == 1;
    if exists { Ok(key) } else { Err(format!("{key:?} is no key")) }
}

/// Each side restores what the other dumped of the same key, so both formats are read and written.
fn restore(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    // Valkey lets a deadline that overflows wrap into the past.
    let ttl = request.get(2).filter(|ttl| *ttl != b"9223372036854775807");
    let (Some(key), Some(_)) = (request.get(1), ttl) else { return pair.agree(&request[..1], Exact) };
    let [our_dump, their_dump] = pair.call(&[b"DUMP", &key[..]]);
    let with = |dump: &Value| {
        let payload = if dump.is_null() { b"no payload".to_vec() } else { dump.bytes().to_vec() };
        [&request[..3], &[payload], &request[3..]].concat()
    };
    Exact.check(pair.ours.call_args(&with(&their_dump)), pair.theirs.call_args(&with(&our_dump)))
}
