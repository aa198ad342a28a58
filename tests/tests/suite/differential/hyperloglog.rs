//! The HyperLogLog commands. The strings that they leave are compared byte for byte.

use slotwise_tests::Value;

use super::Compare::{Custom, Exact};
use super::grammar::{Request, text};
use super::{Family, Pair};

pub(super) const FAMILY: Family = Family {
    name: "hyperloglog",
    templates: &[
        ("PFADD @hll [ { $value | $element } ]", Exact),
        ("PFADD @hll $element", Custom(add_many)),
        ("PFCOUNT @hll [ { @hll } ]", Exact),
        ("PFMERGE @hll [ { @hll } ]", Exact),
        ("GET @hll ; DEL @hll", Exact),
    ],
    words: &[("element", |random| text(random.u64(..) >> random.u32(..64)))],
    contents: None,
};

/// Adds enough variations of the last element that sketches now and then turn dense.
fn add_many(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let stem = &request[request.len() - 1];
    let count = if stem.ends_with(b"77") { 2000 } else { 8 };
    let variations =
        (0..count).map(|number| [&stem[..], &text(number)].concat()).filter(|_| request.len() > 2);
    pair.agree(&request.iter().cloned().chain(variations).collect::<Request>(), Exact)
}
