//! The log's last file, and how far it has been written and synced.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::batch;
use crate::journal::{Journal, Mark, Offset};

/// This much disk is kept allocated ahead, so that a full one is noticed before a write is made that does not fit.
const HEADROOM: u64 = 256 * 1024;
const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub(super) struct Appender {
    pub(super) file: Arc<File>,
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
    pub(super) fn new(file: File, len: u64, start: Mark) -> Self {
        Self {
            file: Arc::new(file),
            len,
            allocated: len,
            commands: Vec::new(),
            unwritten: Vec::new(),
            end: start,
            has_named_history: false,
            last_change: start.offset,
            written: start.offset,
            synced: start.offset,
        }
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
            self.file.sync_data()?;
            self.note_synced(self.written);
        }
        Ok(())
    }

    pub(super) fn note_synced(&mut self, offset: Offset) {
        self.synced = if offset >= self.last_change { self.written } else { self.synced.max(offset) };
    }

    pub(super) fn allocate_ahead(&mut self) -> io::Result<()> {
        if self.allocated < self.len + HEADROOM / 2 {
            match fallocate(&*self.file, FallocateFlags::KEEP_SIZE, self.len, HEADROOM) {
                Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => return Err(error.into()),
                // Where the file system cannot do this, the write itself will tell.
                _ => self.allocated = self.len + HEADROOM,
            }
        }
        Ok(())
    }
}
