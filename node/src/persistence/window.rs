//! Reading a file of which no more is in memory than its largest item needs.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const LEAST_READ: usize = 256 * 1024;

pub(crate) struct Window<R = File> {
    source: R,
    bytes: Vec<u8>,
    consumed: usize,
    /// Of the first pending byte.
    offset: u64,
}

impl Window {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        File::open(path).map(Self::over)
    }
}

impl<R: Read> Window<R> {
    pub(crate) fn over(source: R) -> Self {
        Self { source, bytes: Vec::new(), consumed: 0, offset: 0 }
    }

    pub(crate) fn pending(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn consume(&mut self, len: usize) {
        self.consumed += len;
        self.offset += len as u64;
    }

    /// Returns false at the end of the file. What is pending grows by a factor, so that starting
    /// over on a large item costs a constant share.
    pub(crate) fn grow(&mut self) -> io::Result<bool> {
        self.bytes.drain(..std::mem::take(&mut self.consumed));
        let wanted = LEAST_READ.max(3 * self.bytes.len());
        self.bytes.shrink_to(2 * (self.bytes.len() + wanted));
        Ok((&mut self.source).take(wanted as u64).read_to_end(&mut self.bytes)? > 0)
    }

    /// Returns false if the file ends before `len` bytes are pending.
    pub(crate) fn fill(&mut self, len: usize) -> io::Result<bool> {
        while self.pending().len() < len {
            if !self.grow()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// An error about what stands at the start of the pending bytes.
    pub(crate) fn fault(&self, reason: impl std::fmt::Display) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, format!("at offset {}: {reason}", self.offset))
    }
}
