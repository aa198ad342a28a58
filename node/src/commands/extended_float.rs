//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT.
//!
//! Redis adds in x86's 80-bit format and prints 17 decimals, which is why 0.1 + 0.2 reads `0.3` there.
//! Applications compare such texts, so the same format is computed here in software, on any machine.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::request::Error;

/// Room for every digit of the largest finite value.
const MAX_TEXT_BYTES: usize = 5 * 1024;
const DECIMALS: usize = 17;
const DECIMALS_SCALE: u128 = 10u128.pow(DECIMALS as u32);
/// The exponent field's value when the 64-bit significand counts whole units.
const UNIT_EXPONENT: i32 = 16383 + 63;

#[derive(Clone, Copy, Debug)]
pub(super) struct ExtendedFloat(X87DoubleExtended);

impl ExtendedFloat {
    /// Reads what C's `strtold` reads in full, except NaN and what is out of range.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let text =
            std::str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?.to_ascii_lowercase();
        let magnitude = text.strip_prefix(['+', '-']).unwrap_or(&text);
        let (is_hex, digits) =
            magnitude.strip_prefix("0x").map_or((false, magnitude), |digits| (true, digits));
        let value = if matches!(magnitude, "inf" | "infinity") {
            X87DoubleExtended::INFINITY
        } else {
            let (significand, exponent) =
                digits.split_once(if is_hex { 'p' } else { 'e' }).unwrap_or((digits, "0"));
            let is_number =
                |text: &str, radix| !text.is_empty() && text.chars().all(|digit| digit.is_digit(radix));
            if !is_number(&significand.replacen('.', "", 1), if is_hex { 16 } else { 10 })
                || !is_number(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
            {
                return None;
            }
            let spelling = if is_hex { format!("0x{significand}p{exponent}") } else { magnitude.to_owned() };
            let parsed = X87DoubleExtended::from_str_r(&spelling, Round::NearestTiesToEven).ok()?;
            let is_out_of_range =
                parsed.value.is_infinite() || parsed.value.is_zero() && parsed.status != Status::OK;
            (!is_out_of_range).then_some(parsed.value)?
        };
        Some(Self(if text.starts_with('-') { -value } else { value }))
    }

    pub(super) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, without exponent or trailing zeros.
    pub(super) fn sum_as_text(self, other: Self) -> Result<String, Error> {
        let sum = Self((self.0 + other.0).value);
        if !sum.is_finite() {
            return Err("ERR increment would produce NaN or Infinity".into());
        }
        let bits = sum.0.to_bits();
        let digits = match i32::from((bits >> 64) as u16 & 0x7FFF) - UNIT_EXPONENT {
            shift @ 0.. => whole_digits(bits as u64, shift.unsigned_abs()),
            shift => fractional_digits(bits as u64, shift.unsigned_abs()),
        };
        Ok(if sum.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `significand` times 2^`shift`.
fn whole_digits(significand: u64, mut shift: u32) -> String {
    let mut limbs = vec![u128::from(significand) % DECIMALS_SCALE, u128::from(significand) / DECIMALS_SCALE];
    while let step @ 1.. = shift.min(56) {
        shift -= step;
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << step) + carry;
            (*limb, carry) = (wide % DECIMALS_SCALE, wide / DECIMALS_SCALE);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    let mut digits = String::new();
    limbs.iter().rev().for_each(|limb| _ = write!(digits, "{limb:0DECIMALS$}"));
    digits.trim_start_matches('0').to_owned()
}

/// `significand` over 2^`shift`, rounded half to even.
fn fractional_digits(significand: u64, shift: u32) -> String {
    let (scaled, shift) = (u128::from(significand) * DECIMALS_SCALE, shift.min(126));
    let (quotient, remainder, half) = (scaled >> shift, scaled & ((1 << shift) - 1), 1 << (shift - 1));
    let rounded = quotient + u128::from(remainder > half || remainder == half && quotient % 2 == 1);
    let digits = format!("{}.{:0DECIMALS$}", rounded / DECIMALS_SCALE, rounded % DECIMALS_SCALE);
    digits.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_read_as_valkey_prints_them() {
        for (left, right, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-10.5", "0"),
            ("5.", "+1e-3", "5.001"),
            ("0", "-1e-30", "0"),
            ("-.5", "0x10", "15.5"),
            ("0", "1e30", "1000000000000000000024696061952"),
            ("-100", "0", "-100"),
        ] {
            let [left, right] = [left, right].map(|text| ExtendedFloat::parse(text.as_bytes()).unwrap());
            assert_eq!(left.sum_as_text(right).unwrap(), sum);
        }
    }

    #[test]
    fn what_is_no_number_is_refused() {
        for text in [
            "",
            " 1",
            "1 ",
            "nan",
            "1e",
            ".",
            "e1",
            "--1",
            "0x",
            "1.2.3",
            "1e5000",
            "1e-5000",
            "1e99999999999",
        ] {
            assert!(ExtendedFloat::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }

    #[test]
    fn arbitrary_text_never_panics_and_sums_read_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: Vec<u8> =
                (0..random.usize(..9)).map(|_| b"00199..xep+-f"[random.usize(..13)]).collect();
            if let Some(Ok(sum)) = ExtendedFloat::parse(&text).map(|value| value.sum_as_text(value)) {
                assert!(ExtendedFloat::parse(sum.as_bytes()).is_some(), "{sum}");
            }
        }
    }
}
