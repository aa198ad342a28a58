//! The log's last file, and how far it has been written and synced.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::batch;
use crate::journal::{Journal, Mark, Offset};

/// This much disk is kept allocated ahead, so that a full one is noticed before a write is made that does not fit.
const HEADROOM: u64 = 256 * 1024;
const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub(super) struct Appender {
    file: File,
    /// The system tells each opening of a file of a failure once, so a thread that syncs aside needs its own.
    pub(super) twin: Arc<File>,
    /// Why a sync has failed. A later one that succeeds does not bring the pages back.
    pub(super) failure: Option<Arc<str>>,
    pub(super) len: u64,
    allocated: u64,
    commands: Vec<u8>,
    /// Whole batches.
    unwritten: Vec<u8>,
    /// Where the batches end, and whether any of them has named its history.
    end: Mark,
    has_named_history: bool,
    /// Where the last batch with commands in it ends. Others need no sync.
    last_change: Offset,
    pub(super) written: Offset,
    pub(super) synced: Offset,
}

impl Appender {
    /// The file is synced, has `len` bytes, and is followed by what the journal has from `start` on.
    pub(super) fn open(path: &Path, len: u64, start: Mark) -> io::Result<Self> {
        let open = || File::options().write(true).open(path);
        Ok(Self {
            file: open()?,
            twin: Arc::new(open()?),
            failure: None,
            len,
            allocated: len,
            commands: Vec::new(),
            unwritten: Vec::new(),
            end: start,
            has_named_history: false,
            last_change: start.offset,
            written: start.offset,
            synced: start.offset,
        })
    }

    /// Makes a batch of what the journal has. One without commands still tells a restart where the stream was.
    pub(super) fn collect(&mut self, journal: &Journal) {
        let end = journal.drain_spool(&mut self.commands);
        if end.offset == self.end.offset
            && self.commands.is_empty()
            && (end.history == self.end.history || !journal.is_relaying())
        {
            return;
        }
        if !self.commands.is_empty() {
            self.last_change = end.offset;
        }
        batch::write(&mut self.unwritten, &self.commands, end, self.has_named_history.then_some(self.end));
        (self.end, self.has_named_history) = (end, true);
        self.commands.clear();
        self.commands.shrink_to(KEPT_BUFFER_BYTES);
    }

    pub(super) fn is_behind(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// After a failure the same bytes go to the same place again, over whatever part of them got there.
    pub(super) fn write(&mut self) -> io::Result<()> {
        if self.is_behind() {
            self.file.write_all_at(&self.unwritten, self.len).inspect_err(|_| {
                let _ = self.file.set_len(self.len);
                self.allocated = self.len;
            })?;
            self.len += self.unwritten.len() as u64;
            self.unwritten.clear();
            self.unwritten.shrink_to(KEPT_BUFFER_BYTES);
            self.written = self.end.offset;
            self.note_synced(self.synced);
        }
        Ok(())
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        if self.synced < self.written {
            self.file.sync_data().inspect_err(|error| self.note_failure(error))?;
            self.note_synced(self.written);
        }
        Ok(())
    }

    pub(super) fn note_synced(&mut self, offset: Offset) {
        if self.failure.is_none() {
            self.synced = if offset >= self.last_change { self.written } else { self.synced.max(offset) };
        }
    }

    pub(super) fn note_failure(&mut self, error: &io::Error) {
        self.failure.get_or_insert_with(|| error.to_string().into());
    }

    pub(super) fn allocate_ahead(&mut self) -> io::Result<()> {
        if self.allocated < self.len + HEADROOM / 2 {
            match fallocate(&self.file, FallocateFlags::KEEP_SIZE, self.len, HEADROOM) {
                Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => return Err(error.into()),
                // Where the file system cannot do this, the write itself will tell.
                _ => self.allocated = self.len + HEADROOM,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::HistoryId;

    #[test]
    fn after_a_failed_sync_nothing_more_counts_as_synced() {
        let start = Mark { history: HistoryId::parse(&[b'a'; 40]).unwrap(), offset: 0, db: None };
        // It takes writes, and refuses syncs.
        let mut appender = Appender::open(Path::new("/dev/null"), 0, start).unwrap();
        (appender.written, appender.last_change) = (10, 10);
        assert!(appender.sync().is_err());
        appender.note_synced(10);
        assert_eq!((appender.synced, appender.failure.is_some()), (0, true));
    }
}
