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

    /// As C's `%.17g` writes it.
    pub fn with_17_digits(value: f64) -> Self {
        if !value.is_finite() || value.fract() == 0.0 && value.abs() < 1e17 {
            return Self::new(value);
        }
        let scientific = format!("{:.16e}", value.abs());
        let (significand, magnitude) = scientific.split_once('e').unwrap_or_default();
        let (digits, magnitude) = (significand.replace('.', ""), magnitude.parse().unwrap_or(0));
        let mut text = Self::default();
        text.push(if value < 0.0 { "-" } else { "" });
        if (-4..17).contains(&magnitude) {
            text.push_fraction(digits.trim_end_matches('0'), magnitude);
        } else {
            text.push_scientific(digits.trim_end_matches('0'), magnitude, 2);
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
        let magnitude = digits.len() as i32 + exponent - 1;
        if (0..TOO_MANY_ZEROS).contains(&exponent) {
            self.push(digits);
            self.push_zeros(exponent);
        } else if exponent < 0 && (exponent > -7 || magnitude.abs() < 4) {
            self.push_fraction(digits, magnitude);
        } else {
            self.push_scientific(digits, magnitude, 1);
        }
    }

    /// The first digit counts ten to the `magnitude`, and the last comes after the point.
    fn push_fraction(&mut self, digits: &str, magnitude: i32) {
        let (whole, fraction) = digits.split_at((magnitude + 1).max(0) as usize);
        self.push(if whole.is_empty() { "0" } else { whole });
        self.push(".");
        self.push_zeros(-magnitude - 1);
        self.push(fraction);
    }

    fn push_scientific(&mut self, digits: &str, magnitude: i32, exponent_width: i32) {
        let (first, rest) = digits.split_at(1);
        self.push(first);
        self.push(if rest.is_empty() { "" } else { "." });
        self.push(rest);
        self.push(if magnitude < 0 { "e-" } else { "e+" });
        let mut buffer = itoa::Buffer::new();
        let exponent = buffer.format(magnitude.unsigned_abs());
        self.push_zeros(exponent_width - exponent.len() as i32);
        self.push(exponent);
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
    fn seventeen_digits_are_written_as_c_writes_them() {
        for (value, text) in [
            (-0.1, "-0.10000000000000001"),
            (2.5, "2.5"),
            (1e16, "10000000000000000"),
            (1e17, "1e+17"),
            (0.0001, "0.0001"),
            (0.00001, "1.0000000000000001e-05"),
            (5e-324, "4.9406564584124654e-324"),
        ] {
            assert_eq!(DoubleText::with_17_digits(value).escape_ascii().to_string(), text);
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let powers_of_two = (0..2047).map(|exponent| exponent << 52);
        let samples = (0..100_000).map(|_| random.u64(..)).chain(powers_of_two).map(f64::from_bits);
        for value in samples.chain([f64::MAX, f64::INFINITY]).filter(|value| !value.is_nan()) {
            for text in [DoubleText::new(value), DoubleText::with_17_digits(value)] {
                assert_eq!(parse_f64(&text).map(f64::to_bits), Some(value.to_bits()));
            }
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
