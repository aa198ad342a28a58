//! Arguments that many commands share, with Valkey's error for each.

use slotwise_common::glob;
use slotwise_common::number::{parse_cursor, parse_i64};
use slotwise_common::text::Keyword;

use super::error::Error;
use crate::store::DbIndex;

#[inline]
pub(crate) fn integer(arg: &[u8]) -> Result<i64, Error> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

/// An integer within `range`.
pub(crate) fn integer_in(arg: &[u8], range: std::ops::RangeInclusive<i64>) -> Result<i64, Error> {
    let value = integer(arg)?;
    if range.contains(&value) {
        return Ok(value);
    }
    Err(format!("ERR value is out of range, value must between {} and {}", range.start(), range.end()).into())
}

/// An integer of at least `least`; anything else gets `error`.
pub(crate) fn at_least(arg: &[u8], least: usize, error: &'static str) -> Result<usize, Error> {
    parse_i64(arg)
        .and_then(|value| usize::try_from(value).ok())
        .filter(|&value| value >= least)
        .ok_or(error.into())
}

pub(crate) fn db_index(arg: &[u8]) -> Result<DbIndex, Error> {
    let number = integer_in(arg, i32::MIN.into()..=i32::MAX.into())?;
    DbIndex::new(number).ok_or("ERR DB index is out of range".into())
}

pub(crate) fn cursor(arg: &[u8]) -> Result<u64, Error> {
    parse_cursor(arg).ok_or("ERR invalid cursor".into())
}

/// The arguments after a command's fixed ones, taken one at a time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Options<'a>(pub(crate) &'a [&'a [u8]]);

impl<'a> Iterator for Options<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.0.split_off_first().copied()
    }
}

impl<'a> Options<'a> {
    /// The value that has to follow the option just taken.
    pub(crate) fn value(&mut self) -> Result<&'a [u8], Error> {
        self.next().ok_or(Error::SYNTAX)
    }
}

/// The options of SCAN, HSCAN, SSCAN and ZSCAN.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ScanOptions<'a> {
    pub(crate) pattern: Option<&'a [u8]>,
    pub(crate) count: usize,
}

impl<'a> ScanOptions<'a> {
    /// `other` is given each option that is not MATCH or COUNT.
    pub(crate) fn parse(
        mut options: Options<'a>,
        mut other: impl FnMut(&[u8], &mut Options<'a>) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mut parsed = Self { pattern: None, count: 10 };
        while let Some(option) = options.next() {
            if option.is("match") {
                parsed.pattern = Some(options.value()?);
            } else if option.is("count") {
                let count = usize::try_from(integer(options.value()?)?);
                parsed.count = count.ok().filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
            } else {
                other(option, &mut options)?;
            }
        }
        Ok(parsed)
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}
