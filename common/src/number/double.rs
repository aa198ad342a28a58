//! Reading and writing doubles.

use std::ops::Deref;

use super::grisu;

/// Whole numbers up to this size are written with all their digits.
const LARGEST_EXACT: f64 = (1u64 << 62) as f64;
/// Larger whole numbers that need this many zeros take an exponent.
const TOO_MANY_ZEROS: i32 = 8;

/// Parses a decimal number or an infinity. NaN is refused, and so is what a double would round to
/// zero or to infinity.
#[inline]
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let value = parse_f64_saturating(text)?;
    let significand = || text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let is_out_of_range =
        (value == 0.0 || value.is_infinite()) && significand().any(|byte| matches!(byte, b'1'..=b'9'));
    (!is_out_of_range).then_some(value)
}

/// Like `parse_f64`, but what is out of range becomes zero or an infinity.
#[inline]
pub fn parse_f64_saturating(text: &[u8]) -> Option<f64> {
    std::str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| !value.is_nan())
}

/// A double as Valkey writes it in replies. The text reads back as the same double.
#[derive(Clone, Copy, Default)]
pub struct DoubleText {
    bytes: [u8; 31],
    len: u8,
}

impl DoubleText {
    #[inline]
    pub fn new(value: f64) -> Self {
        let (mut text, magnitude) = (Self::default(), value.abs());
        if value.is_sign_negative() && !value.is_nan() {
            text.push("-");
        }
        if magnitude <= LARGEST_EXACT && magnitude as i64 as f64 == magnitude {
            text.push(itoa::Buffer::new().format(magnitude as i64));
        } else if value.is_finite() {
            let (digits, exponent) = grisu::decimal(magnitude);
            text.push_scaled(itoa::Buffer::new().format(digits), exponent);
        } else {
            text.push(if value.is_nan() { "nan" } else { "inf" });
        }
        text
    }

    #[inline]
    fn push(&mut self, part: &str) {
        self.bytes[self.len.into()..][..part.len()].copy_from_slice(part.as_bytes());
        self.len += part.len() as u8;
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push("0"));
    }

    /// Writes `digits` times ten to the `exponent`.
    fn push_scaled(&mut self, digits: &str, exponent: i32) {
        let whole_digits = digits.len() as i32 + exponent;
        let magnitude = whole_digits - 1;
        if (0..TOO_MANY_ZEROS).contains(&exponent) {
            self.push(digits);
            self.push_zeros(exponent);
        } else if exponent < 0 && (exponent > -7 || magnitude.abs() < 4) {
            let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
            self.push(if whole.is_empty() { "0" } else { whole });
            self.push(".");
            self.push_zeros(-whole_digits);
            self.push(fraction);
        } else {
            let (first, rest) = digits.split_at(1);
            self.push(first);
            self.push(if rest.is_empty() { "" } else { "." });
            self.push(rest);
            self.push(if magnitude < 0 { "e" } else { "e+" });
            self.push(itoa::Buffer::new().format(magnitude));
        }
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_written_as_valkey_writes_them() {
        for (value, text) in [
            (0.0, "0"),
            (-0.0, "-0"),
            (f64::NEG_INFINITY, "-inf"),
            (-f64::NAN, "nan"),
            (4611686018427387904.0, "4611686018427387904"),
            (4611686018427388928.0, "4611686018427389000"),
            (5e18, "5e+18"),
            (1e23, "99999999999999990000000"),
            (1.2345678901234568e24, "1.2345678901234568e+24"),
            (-0.1, "-0.1"),
            (1e-6, "0.000001"),
            (1.5e-6, "1.5e-6"),
            (0.00123456789, "0.00123456789"),
            (0.000123456789, "1.23456789e-4"),
            (1234.56789012, "1234.56789012"),
            (12345.6789012, "1.23456789012e+4"),
            (80.6724343792309, "80.67243437923091"),
            (5e-324, "5e-324"),
        ] {
            assert_eq!(DoubleText::new(value).escape_ascii().to_string(), text);
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let powers_of_two = (0..2047).map(|exponent| exponent << 52);
        let samples = (0..100_000).map(|_| random.u64(..)).chain(powers_of_two).map(f64::from_bits);
        for value in samples.chain([f64::MAX, f64::INFINITY]).filter(|value| !value.is_nan()) {
            assert_eq!(parse_f64(&DoubleText::new(value)).map(f64::to_bits), Some(value.to_bits()));
        }
    }

    #[test]
    fn only_whole_decimal_spellings_parse() {
        for bad in ["", ".", " 1", "1 ", "1e", "+-1", "0x10", "nan", "infi", "1\0", "1e400", "2e-324"] {
            assert_eq!(parse_f64(bad.as_bytes()), None, "{bad:?}");
        }
        for (text, value) in [("+.5", 0.5), ("5.", 5.0), ("0e999", 0.0), ("+Infinity", f64::INFINITY)] {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text:?}");
        }
        assert_eq!(parse_f64_saturating(b"-1e400"), Some(f64::NEG_INFINITY));
    }
}
