//! The commands on places: members of a sorted set whose scores say where they are.

mod area;
mod grid;
mod query;
mod search;

use grid::Point;
use query::Syntax;
use search::search;
use slotwise_common::number::parse_f64;

use super::prelude::*;
use super::sorted_set::{AddOptions, add_scored};
use crate::request::Reply;
use crate::store::types::sorted_set::{Scored, SortedSet};

pub(super) const HANDLERS: Handlers = &[
    ("geoadd", geoadd),
    ("geodist", geodist),
    ("geohash", |call| for_each_place(call, |reply, point| reply.bulk_or_null(point.map(Point::geohash)))),
    ("geopos", |call| {
        for_each_place(call, |reply, point| match point {
            Some(point) => reply.coordinates(point),
            None => reply.null_array(),
        })
    }),
    ("georadius", |call| search(call, Syntax::AroundPoint)),
    ("georadius_ro", |call| search(call, Syntax::AroundPoint)),
    ("georadiusbymember", |call| search(call, Syntax::AroundMember)),
    ("georadiusbymember_ro", |call| search(call, Syntax::AroundMember)),
    ("geosearch", |call| search(call, Syntax::Search)),
    ("geosearchstore", |call| search(call, Syntax::SearchAndStore)),
];

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point, Error> {
    let (longitude, latitude) = parse_f64(longitude).zip(parse_f64(latitude)).ok_or(Error::NOT_FLOAT)?;
    Point::new(longitude, latitude)
        .ok_or_else(|| format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into())
}

/// The metres in a unit of length.
fn parse_unit(arg: &[u8]) -> Result<f64, Error> {
    let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    let found = units.into_iter().find_map(|(name, metres)| arg.is(name).then_some(metres));
    found.ok_or("ERR unsupported unit provided. please use M, KM, FT, MI".into())
}

fn locate(set: &SortedSet, member: &[u8]) -> Option<Point> {
    set.score(member).map(Point::of_score)
}

impl Reply<'_> {
    /// With 17 decimals, less the trailing zeros.
    fn coordinates(&mut self, point: Point) -> Outcome {
        self.array(2)?;
        [point.longitude, point.latitude].into_iter().try_for_each(|degrees| {
            self.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes())
        })
    }

    /// With four decimals, and as a string in both protocol versions.
    fn distance(&mut self, distance: f64) -> Outcome {
        let scaled = (distance * 10_000.0).round_ties_even() as u64;
        self.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000))
    }
}

fn geoadd(call: &mut Call) -> Outcome {
    let ([key], mut rest) = call.leading()?;
    let exclusive = AddOptions::NX | AddOptions::XX;
    let options = (exclusive | AddOptions::CH).take_from(&mut rest.0);
    let ((places @ [_, ..], []), false) = (rest.0.as_chunks(), options.contains(exclusive)) else {
        return Err(Error::SYNTAX);
    };
    let members = places.iter().map(|&[longitude, latitude, member]| {
        parse_point(longitude, latitude).map(|point| Scored { member, score: point.score() })
    });
    add_scored(call, key, options, &members.collect::<Result<Vec<_>, _>>()?)
}

fn geodist(call: &mut Call) -> Outcome {
    let ([key, from, to], options) = call.leading()?;
    let unit = match options.0 {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    match call.db.read::<SortedSet>(key)?.and_then(|set| locate(set, from).zip(locate(set, to))) {
        Some((from, to)) => call.reply.distance(from.metres_to(to) / unit),
        None => call.reply.null(),
    }
}

fn for_each_place(call: &mut Call, describe: fn(&mut Reply, Option<Point>) -> Outcome) -> Outcome {
    let ([key], mut members) = call.leading()?;
    let set = call.db.read::<SortedSet>(key)?;
    call.reply.array(members.0.len())?;
    members.try_for_each(|member| describe(&mut call.reply, set.and_then(|set| locate(set, member))))
}
