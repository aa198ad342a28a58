//! Finds the places in an area, and lists or stores them.

use super::area::Area;
use super::grid::{Point, cell_number};
use super::query::{Query, Syntax};
use crate::commands::dump::describe_by_value;
use crate::commands::prelude::*;
use crate::commands::sort::keep_least;
use crate::commands::sorted_set::Direction;
use crate::request::Reply;
use crate::store::types::sorted_set::{Boundary, Scored, SortedSet};

/// A place in the area, and how far it is from the centre in the unit of the request.
#[derive(Clone, Copy)]
struct Hit<'a> {
    place: Scored<'a>,
    distance: f64,
}

pub(super) fn search(call: &mut Call, syntax: Syntax) -> Outcome {
    let set = call.db.read::<SortedSet>(call.args[usize::from(syntax == Syntax::SearchAndStore)])?;
    let query = Query::parse(syntax, call.command, call.request, set)?;
    let hits = set.zip(query.area()).map(|(set, area)| find(set, area, &query)).unwrap_or_default();
    let Some(destination) = query.destination else {
        call.reply.array(hits.len())?;
        return hits.iter().try_for_each(|hit| describe(&mut call.reply, *hit, &query));
    };
    let members = hits.iter().map(|hit| {
        if query.stores_distances { Scored { score: hit.distance, ..hit.place } } else { hit.place }
    });
    let found = SortedSet::of(members, SortedSet::limits(call.settings));
    let outcome = call.store_sorted_set(
        destination,
        found,
        if syntax.is_search() { "geosearchstore" } else { "georadiusstore" },
    );
    describe_by_value(call.db, destination);
    outcome
}

fn find<'a>(set: &'a SortedSet, area: Area, query: &Query) -> Vec<Hit<'a>> {
    // Starting around the centre gives ANY near places, and soon.
    let (mut runs, centre) = (area.candidate_scores(), cell_number(area.centre.score()));
    runs.sort_by_key(|run| !run.contains(&centre));
    let candidates = runs.into_iter().flat_map(|run| {
        set.range(set.between(Boundary::BeforeScore(run.start as f64), Boundary::BeforeScore(run.end as f64)))
    });
    let inside = candidates.filter_map(|place| {
        Some(Hit { place, distance: area.distance_within(Point::of_score(place.score))? / query.unit })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut hits: Vec<_> = inside.take(if query.takes_any { count } else { usize::MAX }).collect();
    let implied = (query.count.is_some() && !query.takes_any).then_some(Direction::Ascending);
    if let Some(order) = query.order.or(implied) {
        keep_least(&mut hits, count, |left, right| {
            order.apply(left.distance.total_cmp(&right.distance)).then_with(|| left.place.order(right.place))
        });
    }
    hits
}

fn describe(reply: &mut Reply, hit: Hit, query: &Query) -> Outcome {
    if query.detail_count() > 0 {
        reply.array(1 + query.detail_count())?;
    }
    reply.bulk(hit.place.member)?;
    if query.with_distance {
        reply.distance(hit.distance)?;
    }
    if query.with_hash {
        reply.integer(cell_number(hit.place.score).cast_signed())?;
    }
    if query.with_coordinates {
        reply.coordinates(Point::of_score(hit.place.score))?;
    }
    Ok(())
}
