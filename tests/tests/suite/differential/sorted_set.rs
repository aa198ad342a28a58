//! Sorted sets.

use slotwise_tests::Value;

use super::Compare::{self, After, Custom, Exact};
use super::grammar::{Request, pick, text};
use super::list::without_waiting;
use super::set::{PICK_COUNT, scan_key, valid_picks};
use super::{Family, Pair};

/// A packed set drops the sign of -0, and the two servers build some results in different forms.
const SCORES: Compare = After(unsigned_zeros);
const WITHOUT_WAITING: Compare =
    Custom(|pair, request| without_waiting(unsign_zeros(pair, request), request));

pub(super) const FAMILY: Family = Family {
    name: "sorted_set",
    templates: &[
        ("ZADD @zset { $score $member }", Exact),
        ("ZADD @zset { $score $member } { $score $member }", Exact),
        ("ZADD @zset { NX | XX | GT | LT | CH } { $score $member }", Exact),
        ("ZADD @zset [ { NX | XX | GT | LT | CH } ] INCR $score $member", SCORES),
        ("ZADD @names { 0 $member }", Exact),
        ("ZINCRBY @zset $score $member", SCORES),
        ("ZREM @zset { $member }", Exact),
        ("( ZCARD @zset | ZCOUNT @zset $min $max )", Exact),
        ("( ZSCORE @zset $member | ZMSCORE @zset { $member } )", SCORES),
        ("( ZRANK | ZREVRANK ) @zset $member [ WITHSCORE ]", SCORES),
        (
            "( ZRANGE | ZREVRANGE ) @zset $int $int [ WITHSCORES | REV | REV WITHSCORES | LIMIT $int -1 | LIMIT 0 1 ]",
            SCORES,
        ),
        (
            "ZRANGE @zset ( $min $max | $max $min REV ) BYSCORE [ { WITHSCORES | LIMIT $offset $int } ]",
            SCORES,
        ),
        (
            "( ZRANGEBYSCORE @zset $min $max | ZREVRANGEBYSCORE @zset $max $min ) [ { WITHSCORES | LIMIT $offset $int } ]",
            SCORES,
        ),
        (
            "ZRANGESTORE @zset @zset ( $int $int [ REV ] | ( $min $max | $max $min REV ) BYSCORE [ LIMIT $offset $int ] )",
            Exact,
        ),
        ("( ZREMRANGEBYRANK @zset $int $int | ZREMRANGEBYSCORE @zset $min $max )", Exact),
        (
            "ZRANGE @names $name $name BYLEX [ REV ] [ LIMIT $offset $int | WITHSCORES ]",
            Custom(with_equal_scores),
        ),
        (
            "( ZRANGEBYLEX | ZREVRANGEBYLEX ) @names $name $name [ LIMIT $offset $int ]",
            Custom(with_equal_scores),
        ),
        ("( ZLEXCOUNT | ZLEXCOUNT | ZREMRANGEBYLEX ) @names $name $name", Custom(with_equal_scores)),
        (
            "ZRANGESTORE @names @names $name $name BYLEX [ REV ] [ LIMIT $offset $int ]",
            Custom(with_equal_scores),
        ),
        ("( ZPOPMIN | ZPOPMAX ) @zset [ $small ]", SCORES),
        ("ZMPOP ( 1 @zset | 2 @zset @zset | $small @zset ) ( MIN | MAX ) [ COUNT $small ]", SCORES),
        ("( BZPOPMIN | BZPOPMAX ) { @zset } ( 0 | 1.5 | -1 )", WITHOUT_WAITING),
        (
            "BZMPOP ( 0 | 0.1 | -1 ) ( 1 @zset | 2 @zset @zset ) ( MIN | MAX ) [ COUNT $small ]",
            WITHOUT_WAITING,
        ),
        (
            "( ZUNION | ZINTER ) ( 1 @zset [ WEIGHTS $score ] | 2 @zset ( @zset | @set | @ints ) [ WEIGHTS $score $score ] \
             | 3 @zset @set @zset [ WEIGHTS $score $score $score ] | $small @zset ) [ AGGREGATE ( SUM | MIN | MAX ) ] [ WITHSCORES ]",
            SCORES,
        ),
        (
            "( ZUNIONSTORE | ZINTERSTORE ) @zset ( 2 @zset ( @zset | @set | @ints ) [ WEIGHTS $score $score ] | 3 @zset @zset @zset ) \
             [ AGGREGATE ( SUM | MIN | MAX ) ]",
            Exact,
        ),
        (
            "ZDIFF ( 1 @zset | 2 ( @zset | @set ) @zset | 3 @zset @ints @zset ) [ WITHSCORES | WEIGHTS 1 ]",
            SCORES,
        ),
        ("ZDIFFSTORE @zset 2 ( @zset | @set ) ( @zset | @set )", Exact),
        ("ZINTERCARD ( 1 @zset | 2 @zset ( @zset | @set ) | $small @zset ) [ LIMIT $small ]", Exact),
        (
            "ZRANDMEMBER @zset [ $picks [ WITHSCORES ] ]",
            Custom(|pair, request| {
                valid_picks(unsign_zeros(pair, request), request, "ZRANGE 0 -1 WITHSCORES", 2)
            }),
        ),
        ("ZSCAN @zset 0 [ MATCH $glob ] [ COUNT $small ]", Custom(whole_scan)),
    ],
    words: &[
        PICK_COUNT,
        ("score", |random| match random.u8(..12) {
            0 => pick(
                random,
                &["inf", "-inf", "+inf", "nan", "-0", "1e308", "5e-324", "1e17", "1e400", ".5", "0x10"],
            ),
            1 => text(format_args!("{:e}", f64::from_bits(random.u64(..)))),
            2 => text(random.f64() * 10f64.powi(random.i32(-9..25))),
            3 => text(random.i64(..) >> random.u8(..64)),
            _ => text(f64::from(random.i8(-12..13)) / 2.0),
        }),
        // Valkey counts a negative one from the end, but only in a large set.
        ("offset", |random| text(random.u8(..6))),
        ("min", |random| score_bound(random, -1.0)),
        ("max", |random| score_bound(random, 1.0)),
        ("name", |random| match random.u8(..8) {
            0..3 => pick(random, &["-", "+", "-", "+", "[", "(", "m1"]),
            _ => [pick(random, &["[m", "(m", "["]), text(random.u8(..16))].concat(),
        }),
    ],
    contents: Some(("zset", "ZRANGE $ 0 -1 WITHSCORES", SCORES)),
};

/// A bound that is usually on the given side of zero.
fn score_bound(random: &mut fastrand::Rng, side: f64) -> Vec<u8> {
    let score = match random.u8(..10) {
        0 => pick(random, &["inf", "-inf", "nan", "1e400", "-0", ""]),
        1 => text(side * f64::INFINITY),
        _ => text(side * f64::from(random.i8(-4..13)) / 2.0),
    };
    [pick(random, &["", "("]), score].concat()
}

fn unsigned_zeros(reply: &Value) -> Value {
    match reply {
        Value::Scalar(kind, text) if text == b"-0" => Value::Scalar(*kind, b"0".into()),
        Value::Aggregate(kind, items) => Value::Aggregate(*kind, items.iter().map(unsigned_zeros).collect()),
        other => other.clone(),
    }
}

/// Ranges of names only have a meaning then.
fn with_equal_scores(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    if let Some(key) = request.get(if request[0] == b"ZRANGESTORE" { 2 } else { 1 })
        && pair.theirs.call_args(&[b"TYPE", &key[..]]) == "zset"
    {
        pair.agree(&[b"ZUNIONSTORE", &key[..], b"1", key, b"WEIGHTS", b"0"], Exact)?;
    }
    pair.agree(request, Exact)
}

/// Makes each -0 in the request's keys a 0, for checks that compare replies as they are.
fn unsign_zeros<'p>(pair: &'p mut Pair, request: &Request) -> &'p mut Pair {
    for key in request.iter().filter(|arg| arg.starts_with(b"{")) {
        let zeros = pair.theirs.call_args(&[b"ZRANGEBYSCORE", &key[..], b"0", b"0"]);
        for member in if zeros.is_error() { &[] } else { zeros.items() } {
            pair.call(&[b"ZADD", &key[..], b"1", member.bytes(), b"0", member.bytes()]);
        }
    }
    pair
}

/// ZSCAN's digits depend on the form, and Valkey also unpacks for members that it then does not add.
fn whole_scan(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    if let Some(key) = request.get(1)
        && let [ours, theirs] = pair.call(&[b"OBJECT", &b"ENCODING"[..], key])
        && (ours == "skiplist") != (theirs == "skiplist")
    {
        pair.agree(&[b"ZUNIONSTORE", &key[..], b"1", key], Exact)?;
    }
    scan_key(unsign_zeros(pair, request), request, 2)
}
