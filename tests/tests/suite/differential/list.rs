//! The list commands.

use slotwise_tests::Value;

use super::Compare::{Custom, Exact};
use super::grammar::{Request, pick};
use super::{Family, Pair};

pub(super) const FAMILY: Family = Family {
    name: "list",
    templates: &[
        ("( LPUSH | RPUSH ) @list { $value }", Exact),
        ("( LPUSH | RPUSH | LPUSHX | RPUSHX ) @list { $value { $value } }", Exact),
        ("( LPOP | RPOP ) @list [ 2 | $int ]", Exact),
        ("( LLEN @list | LINDEX @list $int )", Exact),
        ("LRANGE @list $int $int", Exact),
        // Valkey cuts this index down to 32 bits.
        ("LSET @list ( $small | -7 | 2147483647 | -2147483648 ) $value", Exact),
        ("LINSERT @list ( BEFORE | after ) $value $value", Exact),
        ("LREM @list ( 0 | 1 | -1 | $int ) $value", Exact),
        ("LTRIM @list ( $int $int | $small -2 | 1 $int | -40 -1 )", Exact),
        ("LPOS @list $value [ { RANK ( 2 | -1 | $int ) | COUNT $small | MAXLEN $int } ]", Exact),
        ("( RPOPLPUSH @list @list | LMOVE @list @list $end $end )", Exact),
        ("LMPOP ( 1 @list | 2 @list @list | 0 ) $end [ COUNT $small ] [ COUNT 1 ]", Exact),
        ("( BLPOP | BRPOP ) { @list } $timeout", Custom(without_waiting)),
        ("( BRPOPLPUSH @list @list | BLMOVE @list @list $end $end ) $timeout", Custom(without_waiting)),
        ("BLMPOP $timeout ( 1 @list | 2 @list @list ) $end [ COUNT $small ]", Custom(without_waiting)),
    ],
    words: &[
        ("end", |random| pick(random, &["LEFT", "right"])),
        ("timeout", |random| match random.u8(..4) {
            0 => pick(
                random,
                &["-1", "-0.0001", "inf", "-inf", "nan", "1e400", "9223372036854775", "0x7FFFFFFFFFFFFF"],
            ),
            _ => pick(random, &["0", "1", "0.01", ".5", "+2", "1e3", "0x10"]),
        }),
    ],
    contents: Some(("list", "LRANGE $ 0 -1", Exact)),
};

/// Runs a blocking command inside a transaction, where it answers at once.
pub(super) fn without_waiting(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    pair.agree(&["MULTI"], Exact)?;
    pair.agree(request, Exact)?;
    let replies = pair.agree(&["EXEC"], Exact)?;
    Ok(if replies.is_error() { replies } else { replies.items()[0].clone() })
}
