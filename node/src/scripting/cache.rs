//! The scripts that EVALSHA can name.

use hashbrown::HashMap;

use super::program::Script;
use crate::request::Error;

/// Of the scripts that only EVAL has brought, this many stay.
const MAX_EVALUATED: usize = 500;
/// What a script is taken to cost besides its text.
const ENTRY_BYTES: usize = 128;

/// A SHA-1 digest, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Digest([u8; 40]);

impl Digest {
    pub(crate) fn of(text: &[u8]) -> Self {
        let bytes = sha1_smol::Sha1::from(text).digest().bytes();
        let nibble = |index: usize| bytes[index / 2] >> (4 - index % 2 * 4) & 15;
        Self(std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))]))
    }

    /// Checks only the length: other mistakes name no script anyway.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        <[u8; 40]>::try_from(text).ok().map(|digits| Self(digits.map(|digit| digit.to_ascii_lowercase())))
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// How long a script stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retention {
    WhileRecent,
    UntilFlushed,
}

struct Entry {
    script: Script,
    retention: Retention,
    last_use: u64,
}

#[derive(Default)]
pub(crate) struct ScriptCache {
    entries: HashMap<Digest, Entry>,
    /// The entries that can be evicted.
    evaluated: Vec<Digest>,
    uses: u64,
    bytes: usize,
    evictions: u64,
}

impl ScriptCache {
    pub(crate) fn peek(&self, digest: &Digest) -> Option<&Script> {
        self.entries.get(digest).map(|entry| &entry.script)
    }

    /// Finds a script in order to run it.
    pub(crate) fn fetch(&mut self, digest: &Digest) -> Option<Script> {
        let entry = self.entries.get_mut(digest)?;
        self.uses += 1;
        entry.last_use = self.uses;
        Some(entry.script.clone())
    }

    /// Evicts what it must to keep the cache within `max_bytes`, and fails if that is not enough.
    pub(crate) fn add(
        &mut self,
        digest: Digest,
        script: Script,
        retention: Retention,
        max_bytes: usize,
    ) -> Result<(), Error> {
        if let Some(entry) = self.entries.get_mut(&digest) {
            if retention == Retention::UntilFlushed && entry.retention != retention {
                entry.retention = retention;
                self.evaluated.retain(|other| *other != digest);
            }
            return Ok(());
        }
        while self.bytes + cost(&script) > max_bytes {
            self.evict()
                .ok_or("OOM the script cache has reached 'lua-memory-limit'; SCRIPT FLUSH empties it")?;
        }
        if retention == Retention::WhileRecent {
            if self.evaluated.len() == MAX_EVALUATED {
                self.evict();
            }
            self.evaluated.push(digest);
        }
        self.uses += 1;
        self.bytes += cost(&script);
        self.entries.insert(digest, Entry { script, retention, last_use: self.uses });
        Ok(())
    }

    fn evict(&mut self) -> Option<()> {
        let last_use = |place: &usize| self.entries.get(&self.evaluated[*place]).map(|entry| entry.last_use);
        let oldest = (0..self.evaluated.len()).min_by_key(last_use)?;
        self.bytes -= cost(&self.entries.remove(&self.evaluated.swap_remove(oldest))?.script);
        self.evictions += 1;
        Some(())
    }

    pub(crate) fn clear(&mut self) {
        *self = Self { evictions: self.evictions, ..Self::default() };
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn reset_evictions(&mut self) {
        self.evictions = 0;
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.evictions
    }
}

fn cost(script: &Script) -> usize {
    script.source.text.len() + ENTRY_BYTES
}
