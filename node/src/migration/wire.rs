//! The stream from a source to a target, version 1.
//!
//! After `CLUSTER SYNCSLOTS SLOTWISE 1 IMPORT <name> <source-id> <ranges>` and its `+OK`, the source sends frames: a byte for
//! the kind, eight for the length of the body, and the body. The target answers in RESP: with the statuses below, or with an
//! error that ends the job.

use crate::cluster::Epoch;

pub(crate) const DIALECT: &str = "SLOTWISE";
pub(crate) const VERSION: &str = "1";

pub(crate) const ALIVE: &str = "ALIVE";
pub(crate) const SECURED: &str = "SECURED";
pub(crate) const TAKEN: &str = "TAKEN";
/// Followed by a space and the greatest epoch known.
pub(crate) const REFUSED: &str = "REFUSED";

const HEADER_LEN: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Frame<'a> {
    /// Whole keys, each behind its slot and database.
    Keys(&'a [u8]),
    /// Requests, each behind its slot and database.
    Changes(&'a [u8]),
    Alive,
    /// Answered once the target's log and replicas have all that came before.
    Secure,
    /// The target is to take the slots, under an epoch greater than this.
    Take(Epoch),
    /// The job has failed for this reason, or without one has been cancelled.
    Stop(&'a [u8]),
}

impl<'a> Frame<'a> {
    pub(crate) fn write(self, out: &mut Vec<u8>) {
        let (kind, body): (u8, &[u8]) = match self {
            Self::Keys(body) => (b'K', body),
            Self::Changes(body) => (b'C', body),
            Self::Alive => (b'A', &[]),
            Self::Secure => (b'S', &[]),
            Self::Take(epoch) => (b'T', &epoch.0.to_le_bytes()),
            Self::Stop(reason) => (b'X', reason),
        };
        out.push(kind);
        out.extend((body.len() as u64).to_le_bytes());
        out.extend_from_slice(body);
    }

    /// The frame at the start of `input` with its length, if it is whole.
    pub(crate) fn read(input: &'a [u8]) -> Result<Option<(Self, usize)>, &'static str> {
        let Some(([kind, len @ ..], rest)) = input.split_first_chunk::<HEADER_LEN>() else { return Ok(None) };
        let Some(body) = usize::try_from(u64::from_le_bytes(*len)).ok().and_then(|len| rest.get(..len))
        else {
            return Ok(None);
        };
        let frame = match (kind, body.try_into()) {
            (b'K', _) => Self::Keys(body),
            (b'C', _) => Self::Changes(body),
            (b'A', _) if body.is_empty() => Self::Alive,
            (b'S', _) if body.is_empty() => Self::Secure,
            (b'T', Ok(epoch)) => Self::Take(Epoch(u64::from_le_bytes(epoch))),
            (b'X', _) => Self::Stop(body),
            _ => {
                return Err("The stream has a frame of an unknown kind, or of the wrong length for its kind");
            }
        };
        Ok(Some((frame, HEADER_LEN + body.len())))
    }
}

/// The command that opens a stream, or that asks what has become of one.
pub(super) fn request(verb: &str, job: &super::Job) -> [String; 8] {
    let [name, source, ranges] = [job.name.to_string(), job.source.to_string(), job.ranges.to_string()];
    ["CLUSTER", "SYNCSLOTS", DIALECT, VERSION, verb, &name, &source, &ranges].map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_read_back_once_they_are_whole_and_damage_never_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for frame in [
            Frame::Keys(b"abc"),
            Frame::Changes(b""),
            Frame::Alive,
            Frame::Secure,
            Frame::Take(Epoch(7)),
            Frame::Stop(b"why"),
        ] {
            let mut bytes = Vec::new();
            frame.write(&mut bytes);
            assert!((0..bytes.len()).all(|len| Frame::read(&bytes[..len]) == Ok(None)));
            assert_eq!(Frame::read(&[&bytes[..], b"next"].concat()), Ok(Some((frame, bytes.len()))));
            for place in 0..bytes.len() {
                let mut damaged = bytes.clone();
                damaged[place] ^= random.u8(1..);
                assert_ne!(Frame::read(&damaged), Ok(Some((frame, bytes.len()))));
            }
        }
    }
}
