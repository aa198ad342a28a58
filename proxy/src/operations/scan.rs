//! SCAN, slot by slot, so that a cursor means the same to every proxy wherever the slots have gone.
//!
//! A page is made of whole slots, and its cursor is the next slot's number. Only a large slot takes
//! several pages, by the node's own SCAN; the cursor then carries that node's position too:
//!
//! ```text
//! a position that any Slotwise node understands:   position (32) | 1              | slot (14)
//! a position that only one node understands:       position (31) | node (17) | 0  | slot (14)
//! ```

use slotwise_common::number::{parse_cursor, parse_i64, parse_u64};
use slotwise_common::resp::{Element, elements, encode};
use slotwise_common::slot::Slot;
use slotwise_common::text::{Keyword, excerpt};
use slotwise_common::{glob, info};

use super::survey::{self, Report};
use super::{Answer, Task, checked};
use crate::worker::Outbound;

/// A slot with more keys than this, and than COUNT, takes several pages.
const LARGE_SLOT: usize = 1000;
const FIRST_WINDOW: usize = 4;
const NODE_BITS: u32 = 17;
const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];
/// The names of modules' types all have this length.
const MODULE_TYPE_NAME_BYTES: usize = 9;

struct Options<'a> {
    pattern: Option<&'a [u8]>,
    type_name: Option<&'a [u8]>,
    count: usize,
}

impl<'a> Options<'a> {
    fn parse(mut args: &[&'a [u8]]) -> Result<Self, String> {
        let mut options = Self { pattern: None, type_name: None, count: 10 };
        while let [name, value, rest @ ..] = args {
            if name.is("match") {
                options.pattern = Some(value);
            } else if name.is("count") {
                let count = parse_i64(value).ok_or("ERR value is not an integer or out of range")?;
                options.count =
                    (count > 0).then(|| count.min(i32::MAX.into()) as usize - 1).ok_or("ERR syntax error")?
                        + 1;
            } else if !name.is("type") {
                break;
            } else if TYPE_NAMES.iter().any(|known| value.is(known)) || value.len() == MODULE_TYPE_NAME_BYTES
            {
                options.type_name = Some(value);
            } else {
                return Err(format!("ERR unknown type name '{}'", excerpt(value)));
            }
            args = rest;
        }
        if args.is_empty() { Ok(options) } else { Err("ERR syntax error".to_owned()) }
    }
}

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let cursor =
        parse_cursor(task.request[1]).filter(|cursor| *cursor < 1 << 63).ok_or("ERR invalid cursor")?;
    let options = Options::parse(&task.request[2..])?;
    let only = options.pattern.and_then(Slot::of_pattern);
    let first = Slot::from_low_bits(cursor);
    let slots: Vec<_> =
        Slot::all().skip(first.index()).filter(|slot| only.is_none_or(|only| only == *slot)).collect();
    let (mut keys, next) = match (cursor >> Slot::BITS, slots.first()) {
        (mark @ 1.., Some(&slot)) if slot == first => {
            large_slot_page(task, slot, mark, options.count).await?
        }
        _ => page(task, &slots, options.count).await?,
    };
    keys.retain(|key| options.pattern.is_none_or(|pattern| glob::matches(pattern, key)));
    let keys = live_keys(task, keys, options.type_name).await?;
    Ok(encode::frame(|out| {
        encode::array(out, 2);
        encode::bulk(out, next.to_string());
        encode::request(out, &keys);
    }))
}

/// Listing a slot also gives keys that have expired and not been removed yet.
pub(super) async fn live_keys(
    task: &Task<'_>,
    keys: Vec<Vec<u8>>,
    type_name: Option<&[u8]>,
) -> Result<Vec<Vec<u8>>, String> {
    let types = task
        .worker
        .route_all(task.dialect, keys.iter().map(|key| Outbound::new(&[b"TYPE", &key[..]])).collect())
        .await;
    let mut live = Vec::new();
    for (key, reply) in keys.into_iter().zip(types) {
        let reply = checked(reply)?;
        let found = Element::text_of(&reply).unwrap_or_default();
        if type_name.map_or(found != b"none", |wanted| wanted.eq_ignore_ascii_case(found)) {
            live.push(key);
        }
    }
    Ok(live)
}

/// At least `count` keys, or all that are left, and the next cursor.
async fn page(task: &Task<'_>, slots: &[Slot], count: usize) -> Result<(Vec<Vec<u8>>, u64), String> {
    let (mut keys, mut done, mut window, limit) = (Vec::new(), 0, FIRST_WINDOW, LARGE_SLOT.max(count));
    while done < slots.len() {
        let batch = &slots[done..slots.len().min(done + window)];
        let listings = survey::by_slot(task, batch, |slot| survey::keys_question(slot, limit + 1)).await?;
        for (&slot, listing) in batch.iter().zip(listings) {
            let listed: Vec<_> = match listing {
                Some(listing) => survey::texts(&listing).collect(),
                None => survey::listing(task, slot, limit + 1).await?.into_iter().collect(),
            };
            let is_large = listed.len() > limit;
            if keys.len() >= count || is_large && !keys.is_empty() {
                return Ok((keys, slot.number().into()));
            }
            if is_large {
                return large_slot_page(task, slot, 0, count).await;
            }
            keys.extend(listed);
        }
        done += batch.len();
        // As many slots as the density so far suggests, and one more for the cursor.
        window = (count.saturating_sub(keys.len()) * done / keys.len().max(1) + 1).min(window * 8);
    }
    Ok((keys, 0))
}

/// One page of a large slot. `mark` is the cursor without its slot.
async fn large_slot_page(
    task: &Task<'_>,
    slot: Slot,
    mark: u64,
    count: usize,
) -> Result<(Vec<Vec<u8>>, u64), String> {
    let next_slot = slot.next().map_or(0, |next| next.number().into());
    let mut position = if mark & 1 == 1 { mark >> 1 } else { mark >> (NODE_BITS + 1) };
    // A position that was another node's is of no use, and the slot starts over.
    for _ in 0..2 {
        let Some((report, signature)) = native_page(task, slot, position, count).await? else { break };
        let shift = if signature == 1 { 1 } else { NODE_BITS + 1 };
        if position != 0 && mark & ((1 << shift) - 1) != signature {
            position = 0;
            continue;
        }
        let mut parts = report.replies.iter().skip(1).flat_map(|reply| elements(reply));
        let Some(native) = parts.next().and_then(Element::text_of).and_then(parse_u64) else { break };
        let keys = parts.flat_map(survey::texts).filter(|key| Slot::of_key(key) == slot).collect();
        match native >> Slot::BITS {
            position @ 1..
                if Slot::from_low_bits(native) == slot && position.leading_zeros() > shift + Slot::BITS =>
            {
                return Ok((keys, (position << shift | signature) << Slot::BITS | u64::from(slot.number())));
            }
            1.. if Slot::from_low_bits(native) == slot => break,
            _ => return Ok((keys, next_slot)),
        }
    }
    Ok((survey::whole_slot(task, slot).await?.into_iter().collect(), next_slot))
}

/// The owner's own SCAN of the slot, and the low bits of a mark that say who understands its position.
/// `None` if the slot is moving, or the node does not scan slot by slot.
async fn native_page(
    task: &Task<'_>,
    slot: Slot,
    position: u64,
    count: usize,
) -> Result<Option<(Report, u64)>, String> {
    let cursor = position << Slot::BITS | u64::from(slot.number());
    let scan = Outbound::new(&["SCAN", &cursor.to_string(), "COUNT", &count.to_string()]);
    let reports = survey::follow(task, slot, &[Outbound::new(&["INFO", "server"]), scan]).await?;
    let Ok([report]) = <[Report; 1]>::try_from(reports) else { return Ok(None) };
    let about = String::from_utf8_lossy(report.replies.first().map_or(&[][..], Vec::as_slice)).into_owned();
    let field = |name| info::fields(&about).find(|(field, _)| *field == name).map(|(_, value)| value);
    let version = |name| {
        field(name)
            .map(|text| text.split('.').filter_map(|part| part.parse().ok()).collect::<Vec<u32>>())
            .unwrap_or_default()
    };
    // A position depends on a hash seed that changes with each run of the server.
    let run = field("run_id").and_then(|id| u64::from_str_radix(id.get(..8)?, 16).ok());
    Ok(match run {
        _ if field("slotwise_version").is_some() => Some((report, 1)),
        Some(run) if version("valkey_version") >= vec![8] || version("redis_version") >= vec![7, 4] => {
            Some((report, (run % (1 << NODE_BITS)) << 1))
        }
        _ => None,
    })
}
