//! Places.

use slotwise_tests::Value;

use super::Compare::{Custom, Exact};
use super::grammar::{Request, pick, text};
use super::sort::SAME_LENGTH;
use super::{Family, Pair, UNORDERED};

pub(super) const FAMILY: Family = Family {
    name: "geo",
    templates: &[
        ("GEOADD @geo { $longitude $latitude $member }", Exact),
        ("GEOADD @geo [ { NX | XX | CH } ] { $longitude $latitude $member }", Exact),
        ("GEOADD @geo ( 180 $latitude | $longitude 85.05112878 ) $member", Exact),
        ("( GEOPOS | GEOHASH ) @geo [ { $member } ]", Exact),
        ("GEODIST @geo $member $member [ $unit ]", Exact),
        (
            "( ( GEORADIUS | GEORADIUS_RO ) @geo $longitude $latitude | ( GEORADIUSBYMEMBER | GEORADIUSBYMEMBER_RO ) @geo $place ) \
             $length $unit [ { WITHDIST | WITHHASH | WITHCOORD | ASC | DESC | COUNT $small } ] [ [ COUNT $small ] ANY ]",
            Custom(search),
        ),
        (
            "( GEORADIUS @geo $longitude $latitude | GEORADIUSBYMEMBER @geo $place ) $length $unit \
             [ { ASC | DESC | COUNT $small } | WITHHASH ] { STORE @geo | STOREDIST @zset }",
            Custom(search),
        ),
        (
            "GEOSEARCH @geo ( FROMMEMBER $place | FROMLONLAT $longitude $latitude ) ( BYRADIUS $length | BYBOX $length $length ) $unit \
             [ { WITHDIST | WITHHASH | WITHCOORD | ASC | DESC | COUNT $small } ] [ COUNT $small ANY ]",
            Custom(search),
        ),
        (
            "GEOSEARCH @geo { FROMMEMBER $place | FROMLONLAT 10 45 | BYRADIUS $length km | BYBOX $length 500 mi | ASC }",
            Custom(search),
        ),
        (
            "GEOSEARCHSTORE ( @geo @geo | @zset @geo STOREDIST ) ( FROMMEMBER $place | FROMLONLAT $longitude $latitude ) \
             ( BYRADIUS $length | BYBOX $length $length ) $unit [ { ASC | DESC | COUNT $small } | WITHDIST ]",
            Custom(search),
        ),
    ],
    words: &[
        // It may be quoted in an error, which Valkey would cut at a NUL.
        ("place", |random| text(format_args!("m{}", random.u8(..16)))),
        ("longitude", |random| match random.u8(..30) {
            0 => pick(random, &["-180", "180.000001", "inf"]),
            1..6 => text((random.f64() * 10.0 + 355.0) % 360.0 - 180.0),
            _ => text(random.f64() * 20.0 - 5.0),
        }),
        ("latitude", |random| match random.u8(..30) {
            0 => pick(random, &["85.05112878", "-86", "nan"]),
            1..4 => text(random.f64() * 10.0 - 5.0),
            _ => text(random.f64() * 15.0 + 40.0),
        }),
        ("length", |random| match random.u8(..20) {
            0 => pick(random, &["0", "-1", "nan"]),
            _ => text(random.f64() * 1500.0),
        }),
        ("unit", |random| pick(random, &["km", "km", "km", "KM", "mi", "mi", "m", "ft", "yd"])),
    ],
    contents: None,
};

/// Without ASC, DESC or COUNT the order is free, and with ANY so is the choice.
fn search(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    // Valkey overlooks places on the grid's upper edges, and low scores are no places but crowd one corner.
    if let Some(key) = request.get(if request[0] == b"GEOSEARCHSTORE" { 2 } else { 1 }) {
        for [min, max] in [["-inf", "3e14"], ["4503599627370496", "inf"]] {
            pair.agree(&[b"ZREMRANGEBYSCORE", &key[..], min.as_bytes(), max.as_bytes()], Exact)?;
        }
    }
    let has = |word: &str| request.iter().any(|arg| arg == word.as_bytes());
    if !has("ANY") {
        return pair
            .agree(request, if has("ASC") || has("DESC") || has("COUNT") { Exact } else { UNORDERED });
    }
    let reply = pair.agree(request, SAME_LENGTH)?;
    if reply.is_error() {
        return Ok(reply);
    }
    let all = pair.theirs.call_args(&[&request[..], &["COUNT".into(), "1000".into()]].concat());
    let are_inside = reply.items().iter().all(|place| all.items().contains(place));
    if are_inside { Ok(reply) } else { Err(format!("{reply:?} are not among {all:?}")) }
}
