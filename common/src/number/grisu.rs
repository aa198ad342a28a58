//! Florian Loitsch's Grisu2: decimal digits that identify a double.
//!
//! For about one double in a thousand it does not find the shortest or the nearest digits, as Rust's
//! own formatting would. Valkey's replies have those same digits, and applications compare the texts.

const FRACTION_BITS: u32 = 52;
/// The binary exponent of a subnormal's last bit.
const LEAST_EXPONENT: i32 = -1074;
/// Scaling aims at this binary exponent or a little above, so that ten times a fraction fits 64 bits.
const SCALED_EXPONENT: i32 = -60;
const LEAST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// Every eighth power of ten, as a rounded 64-bit significand and a binary exponent.
static POWERS: [(u64, i32); 87] = {
    let mut powers = [(0, 0); 87];
    let mut index = 0;
    while index < powers.len() {
        powers[index] = power_of_ten(LEAST_POWER + index as i32 * POWER_STEP);
        index += 1;
    }
    powers
};

/// Works with 124 bits, so the errors of its steps stay far below the 64 that are kept.
const fn power_of_ten(mut power: i32) -> (u64, i32) {
    let (mut significand, mut exponent) = (1u128 << 123, -123);
    while power != 0 {
        significand = if power > 0 { significand * 10 } else { significand / 10 };
        power -= power.signum();
        let shift = significand.leading_zeros();
        significand = significand << shift >> 4;
        exponent += 4 - shift as i32;
    }
    (((significand + (1 << 59)) >> 60) as u64, exponent + 60)
}

/// Digits, and the power of ten that scales them, for a finite value above zero.
pub(super) fn decimal(value: f64) -> (u64, i32) {
    let fraction = value.to_bits() & ((1 << FRACTION_BITS) - 1);
    let (significand, exponent) = match (value.to_bits() >> FRACTION_BITS) as i32 {
        0 => (fraction, LEAST_EXPONENT),
        biased => (fraction | 1 << FRACTION_BITS, LEAST_EXPONENT + biased - 1),
    };
    // In quarters of the last bit: the value, and the points halfway to its neighbours.
    let middle = significand * 4;
    let (low, high) = (middle - if fraction == 0 { 1 } else { 2 }, middle + 2);
    let shift = high.leading_zeros();
    let product_exponent = exponent - 2 - shift as i32 + 64;

    let index = POWERS.partition_point(|(_, exponent)| product_exponent + exponent < SCALED_EXPONENT);
    let (power, power_exponent) = POWERS[index];
    let [low, middle, high] = [low, middle, high]
        .map(|point| ((u128::from(point << shift) * u128::from(power) + (1 << 63)) >> 64) as u64);
    let point = (product_exponent + power_exponent).unsigned_abs();
    // Each product may be off by one, so the interval is narrowed by as much.
    let (digits, exponent) = shortest_between(low + 1, middle, high - 1, point);
    (digits, exponent - LEAST_POWER - index as i32 * POWER_STEP)
}

/// Takes digits of `high` until they stand for a number above `low`, then moves the last towards
/// `middle`. All three have `point` bits after the binary point.
fn shortest_between(low: u64, middle: u64, high: u64, point: u32) -> (u64, i32) {
    let (mut width, mut wanted) = (high - low, high - middle);
    let (one, whole) = (1u64 << point, high >> point);
    let mut exponent = whole.ilog10() as i32;
    let mut unit = 10u64.pow(exponent.unsigned_abs()) << point;
    // `rest` is how far the digits so far fall short of `high`.
    let (mut digits, mut rest) = (high / unit, high % unit);
    while rest > width && unit > one {
        (unit, exponent) = (unit / 10, exponent - 1);
        (digits, rest) = (digits * 10 + rest / unit, rest % unit);
    }
    while rest > width || rest == width && exponent < 0 {
        (width, wanted, exponent) = (width * 10, wanted * 10, exponent - 1);
        (digits, rest) = (digits * 10 + ((rest * 10) >> point), (rest * 10) & (one - 1));
    }
    while rest < wanted && width - rest >= unit && (rest + unit).abs_diff(wanted) < wanted - rest {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits, exponent)
}
