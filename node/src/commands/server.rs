//! Small commands about the server as a whole.

use sha1_smol::Sha1;

use super::prelude::*;
use crate::persistence::rdb;
use crate::store::{Entry, Value};

pub(super) const HANDLERS: Handlers = &[("debug", debug), ("time", time)];

fn time(call: &mut Call) -> Outcome {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    call.reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()])
}

/// `redis-cli --cluster fix` uses DIGEST-VALUE to compare a key that is on both sides of a migration.
fn debug(call: &mut Call) -> Outcome {
    let ([subcommand], keys) = call.leading()?;
    if !subcommand.is("digest-value") {
        return Err("ERR DEBUG DIGEST-VALUE is the only form of DEBUG that is supported".into());
    }
    call.reply.array(keys.0.len())?;
    keys.0.iter().try_for_each(|key| {
        let digest = call.db.peek(key).map_or([0; 20], digest);
        call.reply.simple(slotwise_common::text::hex(&digest))
    })
}

/// It is the same on every Slotwise node, whatever form the value takes there.
fn digest(entry: &Entry) -> [u8; 20] {
    let mut sum =
        Sha1::from(format!("{} {}", entry.type_name(), entry.deadline().is_some())).digest().bytes();
    let mut add = |parts: &[&[u8]]| {
        let mut hash = Sha1::from(parts[0].len().to_le_bytes());
        parts.iter().for_each(|part| hash.update(part));
        sum.iter_mut().zip(hash.digest().bytes()).for_each(|(total, byte)| *total ^= byte);
    };
    match entry.value() {
        Some(Value::Set(set)) => set.iter().for_each(|member| add(&[&member])),
        Some(Value::Hash(hash)) => hash.iter().for_each(|(field, value)| add(&[field, value])),
        _ => add(&[&slotwise_common::resp::encode::frame(|out| rdb::write_payload(entry, out))]),
    }
    sum
}
