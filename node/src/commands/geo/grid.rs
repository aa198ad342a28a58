//! Points on the earth, and the grid that turns them into scores.
//!
//! Longitude and latitude are each cut into 2^26 steps, and a score interleaves the bits of the two
//! step numbers. So each cell of a coarser grid is one unbroken run of scores.

use std::ops::{Range, RangeInclusive};

const STEP_BITS: u32 = 26;
const STEPS: f64 = (1u32 << STEP_BITS) as f64;
/// A region is covered by at most this many cells along each axis. More fit closer, but each costs a search.
const CELLS_ACROSS: u32 = 4;

pub(super) const LONGITUDE: Axis = Axis(180.0);
/// Scores reach as far as web maps do.
pub(super) const LATITUDE: Axis = Axis(85.051_128_78);
/// Standard geohashes reach the poles.
const FULL_LATITUDE: Axis = Axis(90.0);

/// The degrees from minus this to plus this.
#[derive(Clone, Copy, Debug)]
pub(super) struct Axis(pub(super) f64);

impl Axis {
    /// The upper limit itself is one past the last step, as in Redis's scores.
    fn step(self, degrees: f64) -> u32 {
        ((degrees.clamp(-self.0, self.0) + self.0) / (2.0 * self.0) * STEPS) as u32
    }

    fn middle_of(self, step: u32) -> f64 {
        let edge = |step: f64| step / STEPS * (2.0 * self.0) - self.0;
        ((edge(step.into()) + edge(f64::from(step) + 1.0)) / 2.0).clamp(-self.0, self.0)
    }
}

/// In degrees, within the limits of the two axes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub(super) longitude: f64,
    pub(super) latitude: f64,
}

impl Point {
    pub(super) fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= LONGITUDE.0 && latitude.abs() <= LATITUDE.0)
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the cell that a score names. Any sorted set can be read this way.
    pub(super) fn of_score(score: f64) -> Self {
        let bits = cell_number(score);
        Self { longitude: LONGITUDE.middle_of(gather(bits >> 1)), latitude: LATITUDE.middle_of(gather(bits)) }
    }

    pub(super) fn score(self) -> f64 {
        interleave(LONGITUDE.step(self.longitude), LATITUDE.step(self.latitude)) as f64
    }

    /// Ten characters of the standard geohash, and a zero for the bits that a score lacks.
    pub(super) fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = interleave(LONGITUDE.step(self.longitude), FULL_LATITUDE.step(self.latitude));
        std::array::from_fn(|index| {
            let shift = (2 * STEP_BITS as usize).checked_sub(5 * (index + 1));
            ALPHABET[shift.map_or(0, |shift| (bits >> shift) as usize % ALPHABET.len())]
        })
    }
}

/// Scores that no place has wrap around as they do in Valkey.
pub(super) fn cell_number(score: f64) -> u64 {
    match score {
        ..0.0 => (score as i64).cast_unsigned(),
        _ if score >= u64::MAX as f64 => 0,
        _ => score as u64,
    }
}

/// Runs of 1, 2, 4, 8, 16 and 32 ones, with as many zeros between them.
const RUNS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0F0F_0F0F_0F0F_0F0F,
    0x00FF_00FF_00FF_00FF,
    0x0000_FFFF_0000_FFFF,
    0x0000_0000_FFFF_FFFF,
];

fn interleave(column: u32, row: u32) -> u64 {
    let spread =
        |bits: u32| (0..5).rfold(u64::from(bits), |bits, run| (bits | bits << (1 << run)) & RUNS[run]);
    spread(column) << 1 | spread(row)
}

/// Every other bit, from the lowest.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, run| (bits | bits >> (1 << run)) & RUNS[run + 1]) as u32
}

/// Ascending, disjoint runs of scores that hold every point in a region. Its longitudes may run past
/// 180 degrees, and then go on from the other side.
pub(super) fn cover(longitudes: RangeInclusive<f64>, latitudes: RangeInclusive<f64>) -> Vec<Range<u64>> {
    let rows = [*latitudes.start(), *latitudes.end()].map(|degrees| LATITUDE.step(degrees));
    let mut runs = Vec::new();
    for turn in [-360.0, 0.0, 360.0] {
        let [west, east] = [longitudes.start() + turn, longitudes.end() + turn];
        if west > LONGITUDE.0 || east < -LONGITUDE.0 {
            continue;
        }
        let columns = [west, east].map(|degrees| LONGITUDE.step(degrees));
        let fits = |shift: &u32| {
            [columns, rows].iter().all(|[first, last]| (last >> shift) - (first >> shift) < CELLS_ACROSS)
        };
        let shift = (0..STEP_BITS).find(fits).unwrap_or(STEP_BITS);
        for column in columns[0] >> shift..=columns[1] >> shift {
            let cells = (rows[0] >> shift..=rows[1] >> shift).map(|row| interleave(column, row));
            runs.extend(cells.map(|cell| cell << (2 * shift)..(cell + 1) << (2 * shift)));
        }
    }
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let touches = next.start <= run.end;
        if touches {
            run.end = run.end.max(next.end);
        }
        touches
    });
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn palermo_has_the_score_position_and_geohash_that_valkey_gives_it() {
        let score = Point::new(13.361389, 38.115556).unwrap().score();
        assert_eq!(score, 3_479_099_956_230_698.0);
        let stored = Point::of_score(score);
        assert_eq!((stored.longitude, stored.latitude), (13.361389338970184, 38.1155563954963));
        assert_eq!(&stored.geohash(), b"sqc8b49rny0");
    }

    #[test]
    fn a_stored_point_keeps_its_score() {
        let mut random = fastrand::Rng::with_seed(1);
        for score in (0..10_000).map(|_| random.u64(..1 << 52) as f64) {
            assert_eq!(Point::of_score(score).score(), score);
        }
    }
}
