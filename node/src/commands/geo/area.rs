//! Distances on the earth, and the areas that searches ask for.

use std::f64::consts::{FRAC_PI_2, PI};
use std::ops::Range;

use super::grid::{self, LATITUDE, Point};

/// The sphere on which Redis measures.
const EARTH_RADIUS_METRES: f64 = 6_372_797.560_856;
/// Bounds are widened by this many radians, about six metres, so that rounding never leaves a place out.
const MARGIN: f64 = 1e-6;

impl Point {
    /// Along a great circle, by the haversine formula.
    pub(super) fn metres_to(self, other: Self) -> f64 {
        let [from, to] = [self, other].map(|point| point.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.metres_along_meridian_to(other);
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METRES * haversine.sqrt().min(1.0).asin()
    }

    fn metres_along_meridian_to(self, other: Self) -> f64 {
        EARTH_RADIUS_METRES * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// Sizes are in metres.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Circle {
        radius: f64,
    },
    /// Its width holds at each latitude, so it spans more degrees on the side of the pole.
    Box {
        width: f64,
        height: f64,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Area {
    pub(super) centre: Point,
    pub(super) shape: Shape,
}

impl Area {
    /// How far a point is from the centre, if it is inside.
    pub(super) fn distance_within(self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => Some(self.centre.metres_to(point)).filter(|&metres| metres <= radius),
            Shape::Box { width, height } => {
                let abreast = Point { latitude: point.latitude, ..self.centre };
                let is_inside = point.metres_along_meridian_to(self.centre) <= height / 2.0
                    && point.metres_to(abreast) <= width / 2.0;
                is_inside.then(|| self.centre.metres_to(point))
            }
        }
    }

    /// Ascending runs of scores, outside of which no place is in the area.
    pub(super) fn candidate_scores(self) -> Vec<Range<u64>> {
        let Point { longitude, latitude } = self.centre;
        let [across, along] = self.reach().map(f64::to_degrees);
        grid::cover(longitude - across..=longitude + across, latitude - along..=latitude + along)
    }

    /// How far the area goes from its centre in longitude and in latitude, in radians.
    fn reach(self) -> [f64; 2] {
        let angle = |metres: f64| (metres / EARTH_RADIUS_METRES + MARGIN).min(PI);
        let latitude = self.centre.latitude.abs().to_radians();
        match self.shape {
            // A circle around a pole has every longitude. Any other is touched by two meridians.
            Shape::Circle { radius } if latitude + angle(radius) >= FRAC_PI_2 => [PI, angle(radius)],
            Shape::Circle { radius } => {
                [(angle(radius).sin() / latitude.cos()).min(1.0).asin(), angle(radius)]
            }
            // The haversine formula for two points at one latitude, solved for their longitudes.
            Shape::Box { width, height } => {
                let poleward = (latitude + angle(height / 2.0)).min(LATITUDE.0.to_radians());
                let half_sine = (angle(width / 2.0) / 2.0).sin() / poleward.cos();
                [2.0 * half_sine.min(1.0).asin(), angle(height / 2.0)]
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A point up to `spread` degrees from another, often on the grid's very edge.
    fn near(random: &mut fastrand::Rng, point: Point, spread: f64) -> Point {
        let mut offset = || (random.f64() * 2.0 - 1.0) * spread;
        let longitude = (point.longitude + offset() + 180.0).rem_euclid(360.0) - 180.0;
        let latitude = (point.latitude + offset()).clamp(-LATITUDE.0, LATITUDE.0);
        Point {
            longitude: if random.u8(..20) == 0 { 180f64.copysign(longitude) } else { longitude },
            latitude,
        }
    }

    #[test]
    fn the_candidates_hold_every_place_that_is_just_inside() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..30_000 {
            let centre = near(&mut random, Point { longitude: 0.0, latitude: 0.0 }, 180.0);
            let spread = 360.0 / 2f64.powf(random.f64() * 26.0);
            let score = near(&mut random, centre, spread).score();
            let place = Point::of_score(score);
            let width = 2.0 * place.metres_to(Point { latitude: place.latitude, ..centre });
            let height = 2.0 * place.metres_along_meridian_to(centre);
            for shape in [Shape::Circle { radius: centre.metres_to(place) }, Shape::Box { width, height }] {
                let area = Area { centre, shape };
                let runs = area.candidate_scores();
                assert!(area.distance_within(place).is_some());
                assert!(runs.iter().any(|run| run.contains(&(score as u64))), "{area:?} {place:?}");
                assert!(runs.is_sorted_by(|run, next| run.end < next.start));
            }
        }
    }

    #[test]
    fn a_small_area_has_few_candidates_even_on_the_date_line() {
        for longitude in [0.0, 13.4, 180.0] {
            let centre = Point { longitude, latitude: 50.0 };
            let runs = Area { centre, shape: Shape::Circle { radius: 1000.0 } }.candidate_scores();
            // A cell there takes about 0.11 square metres, and the circle 3.1 square kilometres.
            let square_kilometres = runs.iter().map(|run| run.end - run.start).sum::<u64>() as f64 * 0.11e-6;
            assert!((3.0..40.0).contains(&square_kilometres), "{square_kilometres}");
        }
    }
}
