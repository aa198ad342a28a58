//! Writes a command's reply in its client's protocol version.

use slotwise_common::resp::{Protocol, encode};

use super::error::{Error, Outcome};

/// Every write fails once the output limit is passed, which ends even a reply that has no end.
pub(crate) struct Reply<'a> {
    pub(crate) out: &'a mut Vec<u8>,
    pub(crate) protocol: Protocol,
    /// The length that `out` may reach.
    pub(crate) limit: usize,
}

/// Where an aggregate began whose length was not known yet.
#[must_use]
pub(crate) struct Opening(usize);

impl Reply<'_> {
    /// Appends whatever `write` encodes.
    #[inline]
    pub(crate) fn encode(&mut self, write: impl FnOnce(&mut Vec<u8>, Protocol)) -> Outcome {
        write(self.out, self.protocol);
        self.check_limit()
    }

    #[inline]
    pub(crate) fn check_limit(&self) -> Outcome {
        if self.out.len() > self.limit { Err(Error::Overflow) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn ok(&mut self) -> Outcome {
        self.encode(|out, _| out.extend_from_slice(encode::OK))
    }

    pub(crate) fn simple(&mut self, text: impl AsRef<[u8]>) -> Outcome {
        self.encode(|out, _| encode::simple(out, text))
    }

    #[inline]
    pub(crate) fn integer(&mut self, value: i64) -> Outcome {
        self.encode(|out, _| encode::integer(out, value))
    }

    #[inline]
    pub(crate) fn count(&mut self, count: usize) -> Outcome {
        self.encode(|out, _| encode::header(out, b':', count))
    }

    /// 1 or 0, in both protocol versions.
    pub(crate) fn flag(&mut self, flag: bool) -> Outcome {
        self.count(flag.into())
    }

    #[inline]
    pub(crate) fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> Outcome {
        self.encode(|out, _| encode::bulk(out, bytes))
    }

    #[inline]
    pub(crate) fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) -> Outcome {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    pub(crate) fn null(&mut self) -> Outcome {
        self.encode(encode::null)
    }

    pub(crate) fn null_array(&mut self) -> Outcome {
        self.encode(encode::null_array)
    }

    pub(crate) fn verbatim(&mut self, text: impl AsRef<[u8]>) -> Outcome {
        self.encode(|out, protocol| encode::verbatim(out, protocol, text))
    }

    pub(crate) fn array(&mut self, len: usize) -> Outcome {
        self.encode(|out, _| encode::array(out, len))
    }

    pub(crate) fn map(&mut self, pairs: usize) -> Outcome {
        self.encode(|out, protocol| encode::map(out, protocol, pairs))
    }

    pub(crate) fn set(&mut self, len: usize) -> Outcome {
        self.encode(|out, protocol| encode::set(out, protocol, len))
    }

    /// An array of bulk strings.
    pub(crate) fn bulks(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) -> Outcome {
        let mut items = items.into_iter();
        self.array(items.len())?;
        items.try_for_each(|item| self.bulk(item))
    }

    /// What comes before the `len` elements of a page of SCAN or one of its kin.
    pub(crate) fn scan_header(&mut self, next_cursor: u64, len: usize) -> Outcome {
        self.array(2)?;
        self.bulk(itoa::Buffer::new().format(next_cursor))?;
        self.array(len)
    }

    /// Marks the place for a header that `close` writes once the elements have been counted.
    pub(crate) fn open(&mut self) -> Opening {
        Opening(self.out.len())
    }

    pub(crate) fn close(&mut self, opening: Opening, header: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let end = self.out.len();
        header(self)?;
        let header_len = self.out.len() - end;
        self.out[opening.0..].rotate_right(header_len);
        Ok(())
    }
}
