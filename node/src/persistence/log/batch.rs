//! The line in front of each write to the log. To Redis and Valkey it is an annotation, which they skip.
//!
//! ```text
//! #SW1 <length> <offset> <db or -> <history or -> <checksum of the commands> <checksum of this line>\r\n
//! ```
//!
//! RESP alone shows neither a changed value, nor whether a length that runs past the end is a torn write.

use std::io::Write;

use xxhash_rust::xxh3::xxh3_64;

use crate::journal::{HistoryId, Mark, Offset};
use crate::store::DbIndex;

/// Later versions of the format keep this much of the tag.
pub(super) const TAG: &[u8] = b"#SW";
const VERSION_TAG: &str = "#SW1";

fn checksum(bytes: &[u8]) -> u32 {
    // A fuzzer would never get past a real one.
    if cfg!(fuzzing) { 0 } else { xxh3_64(bytes) as u32 }
}

/// `end` is where the commands end in the stream. Its history is left out if it is that of `previous`.
pub(super) fn write(out: &mut Vec<u8>, commands: &[u8], end: Mark, previous: Option<Mark>) {
    let start = out.len();
    let db = end.db.map_or("-".to_owned(), |db| db.to_string());
    let is_known = previous.is_some_and(|previous| previous.history == end.history);
    let history = if is_known { "-".to_owned() } else { end.history.to_string() };
    let _ = write!(
        out,
        "{VERSION_TAG} {} {} {db} {history} {:08x}",
        commands.len(),
        end.offset,
        checksum(commands)
    );
    let own = checksum(&out[start..]);
    let _ = write!(out, " {own:08x}\r\n");
    out.extend_from_slice(commands);
}

pub(super) struct Heading {
    pub(super) len: usize,
    offset: Offset,
    db: Option<DbIndex>,
    history: Option<HistoryId>,
    checksum: u32,
}

impl Heading {
    /// `line` has its line end.
    pub(super) fn parse(line: &[u8]) -> Result<Self, &'static str> {
        const DAMAGED: &str = "the heading of a batch is damaged";
        let line = str::from_utf8(line).ok().and_then(|line| line.strip_suffix("\r\n")?.rsplit_once(' '));
        let (checked, _) = line
            .filter(|(checked, own)| *own == format!("{:08x}", checksum(checked.as_bytes())))
            .ok_or(DAMAGED)?;
        let [VERSION_TAG, len, offset, db, history, checksum] = checked.split(' ').collect::<Vec<_>>()[..]
        else {
            return Err("a newer version of Slotwise has written it");
        };
        let heading = || {
            Some(Self {
                len: len.parse().ok()?,
                offset: offset.parse().ok()?,
                db: db.parse().ok().and_then(DbIndex::new),
                history: HistoryId::parse(history.as_bytes()),
                checksum: u32::from_str_radix(checksum, 16).ok()?,
            })
        };
        heading().ok_or(DAMAGED)
    }

    pub(super) fn vouches_for(&self, commands: &[u8]) -> bool {
        self.checksum == checksum(commands)
    }

    pub(super) fn end(&self, previous: Option<Mark>) -> Option<Mark> {
        let history = self.history.or(previous.map(|previous| previous.history))?;
        Some(Mark { history, offset: self.offset, db: self.db })
    }
}
