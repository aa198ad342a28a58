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

/// An integer whose sign is a direction, which the least one has no opposite for.
pub(crate) fn negatable(arg: &[u8]) -> Result<i64, Error> {
    integer_in(arg, -i64::MAX..=i64::MAX)
}

/// An integer of at least `least`; anything else gets `error`.
pub(crate) fn at_least(arg: &[u8], least: usize, error: &'static str) -> Result<usize, Error> {
    parse_i64(arg)
        .and_then(|value| usize::try_from(value).ok())
        .filter(|&value| value >= least)
        .ok_or(error.into())
}

/// The count of LPOP, SPOP, ZPOPMIN and their kin.
pub(crate) fn pop_count(arg: &[u8]) -> Result<usize, Error> {
    at_least(arg, 0, "ERR value is out of range, must be positive")
}

pub(crate) fn key_count(arg: &[u8]) -> Result<usize, Error> {
    at_least(arg, 1, "ERR numkeys should be greater than 0")
}

/// The value of LIMIT in SINTERCARD and ZINTERCARD, where 0 is no limit.
pub(crate) fn cardinality_limit(arg: &[u8]) -> Result<usize, Error> {
    at_least(arg, 0, "ERR LIMIT can't be negative").map(or_unlimited)
}

/// A count of which 0 means no limit.
pub(crate) fn or_unlimited(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

/// A first and a last index, as LRANGE and ZRANGE take them. Negative ones count from the end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IndexRange {
    first: i64,
    last: i64,
}

impl IndexRange {
    pub(crate) fn parse(first: &[u8], last: &[u8]) -> Result<Self, Error> {
        Ok(Self { first: integer(first)?, last: integer(last)? })
    }

    /// The part of it that exists among `len` elements; `0..0` if none does.
    pub(crate) fn within(self, len: usize) -> std::ops::Range<usize> {
        let len = len as i64;
        let [first, last] = [self.first, self.last].map(|index| if index < 0 { index + len } else { index });
        let (first, last) = (first.max(0), last.min(len - 1));
        if first > last { 0..0 } else { first as usize..last as usize + 1 }
    }
}

/// The arguments of LMPOP and ZMPOP: `numkeys key... end [COUNT count]`.
pub(crate) struct MultiPop<'a, End> {
    pub(crate) keys: &'a [&'a [u8]],
    pub(crate) end: End,
    pub(crate) count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    pub(crate) fn parse(
        args: &'a [&'a [u8]],
        parse_end: impl FnOnce(&[u8]) -> Result<End, Error>,
    ) -> Result<Self, Error> {
        let mut options = Options(args);
        let key_count = key_count(options.value()?)?;
        let keys = options.0.split_off(..key_count).ok_or(Error::SYNTAX)?;
        let (end, mut count) = (parse_end(options.value()?)?, None);
        while let Some(option) = options.next() {
            if count.is_some() || !option.is("count") {
                return Err(Error::SYNTAX);
            }
            count = Some(at_least(options.value()?, 1, "ERR count should be greater than 0")?);
        }
        Ok(Self { keys, end, count: count.unwrap_or(1) })
    }
}

pub(crate) fn timeout_in_millis(arg: &[u8], now: i64) -> Result<std::time::Duration, Error> {
    let millis = parse_i64(arg).ok_or("ERR timeout is not an integer or out of range")?;
    let timeout = u64::try_from(millis).map_err(|_| "ERR timeout is negative")?;
    now.checked_add(millis).ok_or("ERR timeout is out of range")?;
    Ok(std::time::Duration::from_millis(timeout))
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

/// Accepts NOVALUES or NOSCORES, if the option is that and the command is the one that takes it.
pub(crate) fn names_only(option: &[u8], command: &str) -> Result<(), Error> {
    match [("NOVALUES", "HSCAN"), ("NOSCORES", "ZSCAN")].into_iter().find(|(name, _)| option.is(name)) {
        Some((_, owner)) if owner.eq_ignore_ascii_case(command) => Ok(()),
        Some((name, owner)) => Err(format!("ERR {name} option can only be used in {owner}").into()),
        None => Err(Error::SYNTAX),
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
