//! The set commands.

use std::collections::BTreeSet;

use slotwise_tests::Value;

use super::Compare::{After, Custom, Exact};
use super::generic::scan_to_end;
use super::grammar::{Draw, Request, pick, text};
use super::{Family, Pair, UNORDERED};

/// Never so far below zero that the reply has no end.
pub(super) const PICK_COUNT: (&str, Draw) = ("picks", |random| match random.u8(..8) {
    0 => pick(
        random,
        &["9223372036854775807", "4611686018427387904", "4611686018427387903", "-9223372036854775808"],
    ),
    _ => text(random.i8(-20..20)),
});

pub(super) const FAMILY: Family = Family {
    name: "set",
    templates: &[
        ("( SADD | SADD | SREM ) @set { $member }", Exact),
        ("( SADD | SADD | SREM ) @ints { $int }", Exact),
        ("( SISMEMBER ( @set | @ints ) $member | SISMEMBER @ints $int )", Exact),
        ("SMISMEMBER ( @set | @ints ) { $member | $int }", Exact),
        ("SCARD ( @set | @ints )", Exact),
        ("SMEMBERS ( @set | @ints )", UNORDERED),
        ("SMOVE ( @set | @ints ) ( @set | @ints ) ( $member | $small )", Exact),
        ("( SINTER | SUNION | SDIFF ) { @set | @ints }", UNORDERED),
        ("( SINTERSTORE | SUNIONSTORE | SDIFFSTORE ) ( @set { @set | @ints } | @ints { @ints } )", Exact),
        (
            "SINTERCARD ( 1 @set | 2 @set ( @set | @ints ) | 3 @ints @ints @ints | 0 ) [ { LIMIT $small } ]",
            Exact,
        ),
        (
            "SSCAN ( @set | @ints ) 0 [ { MATCH $glob | COUNT $small } ] [ [ [ NOVALUES ] ] ]",
            Custom(|pair, request| scan_key(pair, request, 1)),
        ),
        (
            "SRANDMEMBER ( @set | @ints ) [ $picks ]",
            Custom(|pair, request| valid_picks(pair, request, "SMEMBERS", 1)),
        ),
        ("SPOP ( @set | @ints ) [ 1 | 2 | $int ]", Custom(spop)),
    ],
    words: &[PICK_COUNT],
    contents: Some(("set", "SMEMBERS $", UNORDERED)),
};

/// A reply without its texts.
fn shape(reply: &Value) -> Value {
    match reply {
        Value::Aggregate(kind, items) => Value::Aggregate(*kind, items.iter().map(shape).collect()),
        Value::Scalar(kind, _) => Value::Scalar(*kind, Vec::new()),
        Value::Null(_) => reply.clone(),
    }
}

/// The texts of a reply, however they are nested.
fn texts(reply: &Value) -> Vec<&[u8]> {
    match reply {
        Value::Aggregate(_, items) => items.iter().flat_map(texts).collect(),
        _ if reply.is_error() || reply.is_null() => Vec::new(),
        _ => vec![reply.bytes()],
    }
}

/// A scan of one key. Only the cursor 0 means the same to both sides.
pub(super) fn scan_key(pair: &mut Pair, request: &Request, group: usize) -> Result<Value, String> {
    if request.get(2).is_some_and(|cursor| cursor != b"0") {
        return pair.agree(request, After(|page| shape(&page.items()[0])));
    }
    scan_to_end(pair, request, 2, group)
}

/// Both sides pick as many. Ours are among the groups that `reader` (a request without its key)
/// lists, and distinct if so asked.
pub(super) fn valid_picks(
    pair: &mut Pair,
    request: &Request,
    reader: &str,
    group: usize,
) -> Result<Value, String> {
    let reply = pair.agree(request, After(shape))?;
    if reply.is_error() {
        return Ok(reply);
    }
    let mut reader: Vec<_> = reader.split(' ').map(str::as_bytes).collect();
    reader.insert(1, &request[1]);
    let all = pair.theirs.call_args(&reader);
    let (all, picked) = (texts(&all), texts(&reply));
    let picks: Vec<_> = picked.chunks(if request.len() > 3 { group } else { 1 }).collect();
    let may_repeat = request.get(2).is_some_and(|count| count.starts_with(b"-"));
    let is_valid = picks.iter().all(|pick| all.chunks(group).any(|group| group.starts_with(pick)))
        && (may_repeat || BTreeSet::from_iter(&picks).len() == picks.len());
    if is_valid { Ok(reply) } else { Err(format!("{reply:?} is no valid pick")) }
}

/// Both sides pop as many, and then theirs is made to have popped what ours did.
fn spop(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let [ours, theirs] = pair.call(request);
    After(shape).check(ours.clone(), theirs.clone())?;
    for (command, popped) in [("SADD", texts(&theirs)), ("SREM", texts(&ours))] {
        if !popped.is_empty()
            && pair.theirs.call_args(&[&[command.as_bytes(), &request[1]], &popped[..]].concat())
                != popped.len() as i64
        {
            return Err(format!("{ours:?} were not all members"));
        }
    }
    Ok(ours)
}
