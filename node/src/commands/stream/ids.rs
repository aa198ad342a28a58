//! Ids as arguments.

use std::ops::RangeInclusive;

use slotwise_common::number::parse_cursor;

use crate::request::Error;
use crate::store::types::stream::StreamId;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

/// The milliseconds, and what follows the dash if there is one.
fn split(arg: &[u8]) -> Result<(u64, Option<&[u8]>), Error> {
    let mut halves = arg.splitn(2, |&byte| byte == b'-');
    let millis = halves.next().filter(|_| arg.len() <= MAX_ID_BYTES).and_then(parse_cursor);
    Ok((millis.ok_or(INVALID)?, halves.next()))
}

fn with_default(arg: &[u8], default_sequence: u64) -> Result<StreamId, Error> {
    let (millis, sequence) = split(arg)?;
    Ok(StreamId::new(millis, sequence.map_or(Some(default_sequence), parse_cursor).ok_or(INVALID)?))
}

/// `5-3`, or `5` for `5-0`.
pub(super) fn exact(arg: &[u8]) -> Result<StreamId, Error> {
    with_default(arg, 0)
}

pub(super) fn all_exact(args: &[&[u8]]) -> Result<Vec<StreamId>, Error> {
    args.iter().map(|arg| exact(arg)).collect()
}

/// An id, or `-` or `+` for the least and the greatest.
pub(super) fn bound(arg: &[u8], default_sequence: u64) -> Result<StreamId, Error> {
    match arg {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(arg, default_sequence),
    }
}

/// The first id of an interval; `(` leaves the named one out.
pub(super) fn start(arg: &[u8]) -> Result<StreamId, Error> {
    match arg.strip_prefix(b"(") {
        Some(id) => exact(id)?.next().ok_or("ERR invalid start ID for the interval".into()),
        None => bound(arg, 0),
    }
}

pub(super) fn interval(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>, Error> {
    let start = start(first)?;
    let end = match last.strip_prefix(b"(") {
        Some(id) => with_default(id, u64::MAX)?.previous().ok_or("ERR invalid end ID for the interval")?,
        None => bound(last, u64::MAX)?,
    };
    Ok(start..=end)
}

/// What XADD is told about the id of its entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewId {
    FromClock,
    InMillisecond(u64),
    Exact(StreamId),
}

impl NewId {
    pub(super) fn parse(arg: &[u8]) -> Result<Self, Error> {
        if arg == b"*" {
            return Ok(Self::FromClock);
        }
        match split(arg)? {
            (millis, Some(b"*")) => Ok(Self::InMillisecond(millis)),
            _ => exact(arg).map(Self::Exact),
        }
    }

    /// The id that it stands for in a stream that has got to `last`.
    pub(super) fn after(self, last: StreamId, now: u64) -> Result<StreamId, Error> {
        let least = last
            .next()
            .ok_or("ERR The stream has exhausted the last possible ID, unable to add more items")?;
        match self {
            Self::FromClock => Ok(least.max(StreamId::new(now, 0))),
            Self::InMillisecond(millis) if millis >= least.millis => Ok(least.max(StreamId::new(millis, 0))),
            Self::Exact(id) if id >= least => Ok(id),
            _ => {
                Err("ERR The ID specified in XADD is equal or smaller than the target stream top item".into())
            }
        }
    }
}
