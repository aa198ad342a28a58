//! What HSCAN, SSCAN and ZSCAN share.
//!
//! A packed collection is given whole, whatever the cursor, and that ends the scan. So a cursor stays
//! good when the collection changes its form, here or on the way to another node.

use super::call::Call;
use super::error::Outcome;
use super::parse::{self, ScanOptions};
use super::reply::Reply;
use crate::store::Typed;

/// One reply of a scan, being written.
pub(crate) struct Page<'a, 'r> {
    reply: &'a mut Reply<'r>,
    options: ScanOptions<'a>,
    /// NOVALUES or NOSCORES.
    is_names_only: bool,
    len: usize,
}

impl Page<'_, '_> {
    /// Adds a field or member if it matches the pattern, and returns whether its value or score should follow.
    pub(crate) fn offer(&mut self, name: &[u8]) -> bool {
        let matches = self.options.matches(name);
        if matches {
            self.add(name);
        }
        matches && !self.is_names_only
    }

    /// Adds the value or score of what was just offered.
    pub(crate) fn add(&mut self, element: &[u8]) {
        // Past the output limit the page stops growing, and writing its header fails.
        if self.reply.out.len() <= self.reply.limit && self.reply.bulk(element).is_ok() {
            self.len += 1;
        }
    }
}

impl Call<'_> {
    /// Answers `key cursor [MATCH pattern] [COUNT count]`. `fill` is given the cursor and the count,
    /// and returns the next cursor.
    pub(crate) fn scan<T: Typed>(&mut self, fill: impl FnOnce(&T, u32, usize, &mut Page) -> u32) -> Outcome {
        let ([key, cursor], options) = self.leading()?;
        // No larger cursor is ever handed out, so a scan that brings one has to start again.
        let cursor = u32::try_from(parse::cursor(cursor)?).unwrap_or(0);
        let Some(collection) = self.db.read::<T>(key)? else { return self.reply.scan_header(0, 0) };
        let mut is_names_only = false;
        let options = ScanOptions::parse(options, |option, _| {
            is_names_only = true;
            parse::names_only(option, self.command.name)
        })?;
        let opening = self.reply.open();
        let mut page = Page { reply: &mut self.reply, options, is_names_only, len: 0 };
        let (next, len) = (fill(collection, cursor, options.count, &mut page), page.len);
        self.reply.close(opening, |reply| reply.scan_header(next.into(), len))
    }
}
