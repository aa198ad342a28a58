//! What the tests of hashes, sets and lists do with payloads that they build by hand.

use super::{RdbError, read_payload, sealed, write_payload, writer};
use crate::settings::NodeSettings;
use crate::store::{Entry, Value};

/// `header`, and then `bytes` as an RDB string.
pub(super) fn blob(header: &[u8], bytes: &[u8]) -> Vec<u8> {
    let mut body = header.to_vec();
    writer::string(&mut body, bytes);
    body
}

/// The elements of a list, or those of a set or hash sorted.
fn listing(value: &Value) -> Vec<String> {
    let show = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let mut unordered: Vec<_> = match value {
        Value::List(list) => return list.iter().map(show).collect(),
        Value::Set(set) => set.iter().map(|member| show(&member)).collect(),
        Value::Hash(hash) => hash.iter().map(|(field, value)| show(&[field, b"=", value].concat())).collect(),
        _ => panic!("read as a {}", value.type_name()),
    };
    unordered.sort();
    unordered
}

/// What a body holds, after checking that this also survives being written and read again.
pub(super) fn contents(body: &[u8]) -> Result<Vec<String>, RdbError> {
    static SETTINGS: std::sync::LazyLock<NodeSettings> = std::sync::LazyLock::new(NodeSettings::default);
    let value = read_payload(&sealed(body), &SETTINGS)?;
    let (found, mut rewritten) = (listing(&value), Vec::new());
    write_payload(&Entry::new(b"key", value, None), &mut rewritten);
    assert_eq!(listing(&read_payload(&rewritten, &SETTINGS).unwrap()), found);
    Ok(found)
}

pub(super) fn refusal(body: &[u8]) -> &'static str {
    match contents(body) {
        Err(RdbError::Damaged(reason)) => reason,
        other => panic!("not refused as damaged: {other:?}"),
    }
}

/// Under a valid checksum, a cut body is refused, and a changed one is refused or gives a sound value.
pub(super) fn survives_damage(body: &[u8]) {
    (0..body.len()).for_each(|len| _ = refusal(&body[..len]));
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..2000 {
        let mut damaged = body.to_vec();
        for _ in 0..random.usize(1..4) {
            let byte = random.u8(..);
            damaged[random.usize(1..body.len().min(48))] =
                random.choice([0, 0x80, 0xFE, 0xFF, byte, byte]).unwrap();
        }
        refused += usize::from(contents(&damaged).is_err());
    }
    assert!(refused > 200);
}
