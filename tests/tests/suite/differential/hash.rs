//! The hash commands.

use super::Compare::{After, Custom, Exact};
use super::set::{PICK_COUNT, scan_key, valid_picks};
use super::{Family, UNORDERED};

pub(super) const FAMILY: Family = Family {
    name: "hash",
    templates: &[
        ("( HSET | HSET | HMSET ) @hash { $member $value }", Exact),
        ("HSET @hash $member ( $int | $float )", Exact),
        ("HSETNX @hash $member $value", Exact),
        ("HDEL @hash { $member [ $member ] }", Exact),
        ("( HGET | HEXISTS | HSTRLEN ) @hash $member", Exact),
        ("HMGET @hash { $member }", Exact),
        ("HLEN @hash", Exact),
        ("( HKEYS | HVALS ) @hash", UNORDERED),
        ("HGETALL @hash", After(|reply| reply.sorted(2))),
        ("( HINCRBY @hash $member $int | HINCRBYFLOAT @hash $member $float )", Exact),
        (
            "HSCAN @hash 0 [ { MATCH $glob | COUNT $small } ]",
            Custom(|pair, request| scan_key(pair, request, 2)),
        ),
        (
            "HRANDFIELD @hash [ $picks [ WITHVALUES ] ]",
            Custom(|pair, request| valid_picks(pair, request, "HGETALL", 2)),
        ),
    ],
    words: &[PICK_COUNT],
    contents: Some(("hash", "HGETALL $", After(|reply| reply.sorted(2)))),
};
