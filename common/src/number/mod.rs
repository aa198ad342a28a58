//! Numbers as Redis spells them.

mod double;
mod grisu;

pub use double::{DoubleText, parse_f64, parse_f64_saturating};

/// Parses the one canonical spelling of an integer: no `+`, no spaces, no leading zeros, no `-0`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'-', digits @ ..] => 0i64.checked_sub_unsigned(parse_magnitude(digits)?),
        digits => parse_magnitude(digits)?.try_into().ok(),
    }
}

/// Parses plain decimal digits, leading zeros allowed, as ids are written.
#[inline]
pub fn parse_u64(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |value, byte| {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 { None } else { value.checked_mul(10)?.checked_add(digit.into()) }
    })
}

/// Parses a blocking command's timeout in seconds.
pub fn parse_seconds(text: &[u8]) -> Option<f64> {
    let in_hex = || u64::from_str_radix(str::from_utf8(text.strip_prefix(b"0x")?).ok()?, 16).ok();
    parse_f64_saturating(text).or_else(|| in_hex().map(|seconds| seconds as f64))
}

/// Parses a SCAN cursor, before which Redis allows spaces and a plus sign.
pub fn parse_cursor(text: &[u8]) -> Option<u64> {
    let text = text.trim_ascii_start();
    parse_u64(text.strip_prefix(b"+").unwrap_or(text))
}

#[inline]
fn parse_magnitude(digits: &[u8]) -> Option<u64> {
    if digits.first() == Some(&b'0') { None } else { parse_u64(digits) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_spellings_parse() {
        for bad in
            ["", "-", "+1", "01", "-0", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"]
        {
            assert_eq!(parse_i64(bad.as_bytes()), None, "{bad:?}");
        }
        assert_eq!(parse_u64(b"007"), Some(7));
        assert_eq!(parse_u64(b"18446744073709551616"), None);
    }

    #[test]
    fn every_integer_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let samples = (0..10_000).map(|_| random.i64(..) >> random.u32(..64));
        for value in samples.chain([0, i64::MIN, i64::MAX]) {
            assert_eq!(parse_i64(value.to_string().as_bytes()), Some(value));
        }
    }
}
