//! The stream commands. Ids never come from the clock, and idle times are either tiny or huge.

use slotwise_tests::Value;

use super::Compare::{After, Custom, Exact};
use super::grammar::{Request, pick, text};
use super::{Family, Pair};

pub(super) const FAMILY: Family = Family {
    name: "stream",
    templates: &[
        ("XADD @stream $new f $value", Exact),
        ("XADD @stream $new f $value ; XADD @stream $new f $value ; XADD @stream $new $member $value", Exact),
        ("XADD @stream", Custom(add_next)),
        ("XADD @stream [ NOMKSTREAM ] [ MAXLEN [ = | ~ ] $len ] [ [ LIMIT $small ] ]", Custom(add_next)),
        ("XADD @stream MINID [ = | ~ ] $id [ [ LIMIT $small | MAXLEN 5 ] ]", Custom(add_next)),
        ("XTRIM @stream ( MAXLEN [ = | ~ ] $len | MINID [ = | ~ ] $id ) [ [ LIMIT $small ] ]", Exact),
        ("XDEL @stream { $id }", Exact),
        ("XLEN @stream", Exact),
        ("( XRANGE | XREVRANGE ) @stream $bound $bound [ COUNT $small ]", Exact),
        ("XSETID @stream $id [ ENTRIESADDED $len ] [ MAXDELETEDID $id ]", Exact),
        ("XREAD [ COUNT $small ] STREAMS ( @stream $after | @stream @stream $after $after )", Exact),
        ("XREAD BLOCK $int STREAMS @stream $after", Custom(without_waiting)),
        ("XGROUP CREATE @stream $group ( 0 | $ | $id ) [ MKSTREAM ] [ [ ENTRIESREAD $small ] ]", Exact),
        ("XGROUP SETID @stream $group ( $ | $bound ) [ ENTRIESREAD $small ]", Exact),
        ("XGROUP ( CREATECONSUMER | DELCONSUMER ) @stream $group $consumer", Exact),
        ("XGROUP DESTROY @stream ( $group | none | none )", Exact),
        ("XREADGROUP GROUP $group $consumer [ COUNT $small ] [ [ NOACK ] ] STREAMS @stream >", Exact),
        (
            "XREADGROUP [ COUNT $small ] GROUP $group $consumer STREAMS \
             ( @stream $after | @stream @stream ( > | 0 ) ( > | $after ) )",
            Exact,
        ),
        ("XREADGROUP GROUP $group $consumer BLOCK $small STREAMS @stream >", Custom(without_waiting)),
        ("XACK @stream $group { $id }", Exact),
        ("XPENDING @stream $group", Exact),
        ("XPENDING @stream $group [ IDLE $idle ] $bound $bound $small [ $consumer ]", After(timeless)),
        (
            "XCLAIM @stream $group $consumer $idle { $id } [ { FORCE | JUSTID | RETRYCOUNT $small | LASTID $id \
             | IDLE ( 0 | -5 | 900000000 ) | TIME ( 1000 | -5 | 9000000000000 ) } ]",
            Exact,
        ),
        ("XAUTOCLAIM @stream $group $consumer $idle $bound [ COUNT $small ] [ JUSTID ]", Exact),
        ("XINFO STREAM @stream [ FULL [ COUNT $small ] ]", After(timeless)),
        ("XINFO GROUPS @stream", Exact),
        ("XINFO CONSUMERS @stream $group", After(timeless)),
    ],
    words: &[
        ("id", |random| text(random_id(random))),
        ("new", |random| match random.u16(..300) {
            0 => pick(random, &["0-0", "0-*", "3-18446744073709551615", "1-2-3", "*-1"]),
            1..100 => text(random_id(random)),
            _ => text(format_args!("{}-*", random.u8(..6))),
        }),
        ("bound", |random| match random.u8(..12) {
            0 => pick(random, &["(-", "(+", "(", "(0-0", "(18446744073709551615-18446744073709551615"]),
            1..6 => pick(random, &["-", "+"]),
            6..8 => text(format_args!("({}", random_id(random))),
            _ => text(random_id(random)),
        }),
        ("after", |random| match random.u8(..3) {
            0 => pick(random, &["0", "0", "0", "$", "+", ">", "-"]),
            _ => text(random_id(random)),
        }),
        ("len", |random| text(random.i8(-1..40))),
        ("group", |random| pick(random, &["g", "g", "g", "streams"])),
        ("consumer", |random| pick(random, &["ann", "bob", "7", ""])),
        ("idle", |random| pick(random, &["0", "0", "-1", "500000000"])),
    ],
    contents: Some(("stream", "XINFO STREAM $ FULL COUNT 0", After(timeless))),
};

/// From few enough that most of them are in use.
fn random_id(random: &mut fastrand::Rng) -> String {
    let millis = random.u8(..12);
    if random.u8(..8) == 0 { millis.to_string() } else { format!("{millis}-{}", random.u8(..4)) }
}

/// Completes an XADD with the id after the stream's last, four to a millisecond, and a few fields.
fn add_next(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let Some(key) = request.get(1) else { return pair.agree(request, Exact) };
    let info = pair.theirs.call_args(&[b"XINFO", &b"STREAM"[..], key]);
    let last = if info.is_error() { "0-0".to_owned() } else { info.items()[7].to_string() };
    let (millis, sequence) = last.split_once('-').unwrap();
    let millis = millis.parse::<u128>().unwrap() + u128::from(sequence.parse::<u64>().unwrap() >= 3);
    let entry = [text(format_args!("{millis}-*")), text("f"), text(&last), text(sequence), text(-5000)];
    pair.agree(&[request, &entry[..]].concat(), Exact)
}

/// Inside a transaction, a command that would wait times out at once.
fn without_waiting(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    pair.agree(&["MULTI"], Exact)?;
    pair.agree(request, Exact)?;
    pair.agree(&["EXEC"], Exact)
}

/// Blanks what depends on the clock or on the shape of Valkey's radix tree.
fn timeless(reply: &Value) -> Value {
    const UNSTABLE: [&str; 5] = ["radix-tree-nodes", "seen-time", "active-time", "idle", "inactive"];
    let Value::Aggregate(kind, items) = reply else { return reply.clone() };
    let mut items: Vec<_> = items.iter().map(timeless).collect();
    let is_integer = |item: &Value| matches!(item, Value::Scalar(b':', _));
    for index in 1..items.len() {
        // A pending entry ends with a time and a count.
        let is_delivery_time = index + 2 == items.len() && items[index..].iter().all(is_integer);
        if is_delivery_time || UNSTABLE.iter().any(|name| items[index - 1] == *name) {
            items[index] = Value::Null(b'_');
        }
    }
    Value::Aggregate(*kind, items)
}
