//! The arguments of GEOSEARCH and of the GEORADIUS commands that came before it.

use slotwise_common::command::{Command, Flags};
use slotwise_common::number::parse_f64;
use slotwise_common::text::excerpt;

use super::area::{Area, Shape};
use super::grid::Point;
use super::{locate, parse_point, parse_unit};
use crate::commands::prelude::*;
use crate::commands::sorted_set::Direction;
use crate::request::parse::Options;
use crate::store::types::sorted_set::SortedSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Syntax {
    /// `key longitude latitude radius unit options...`
    AroundPoint,
    /// `key member radius unit options...`
    AroundMember,
    /// `key options...`
    Search,
    /// `destination key options...`
    SearchAndStore,
}

impl Syntax {
    pub(super) fn is_search(self) -> bool {
        matches!(self, Self::Search | Self::SearchAndStore)
    }
}

#[derive(Clone, Copy, Debug)]
enum Centre {
    Given(Point),
    /// Where a member is, unless the key is missing.
    Member(Option<Point>),
}

impl Centre {
    fn at_point(args: &mut Options) -> Result<Self, Error> {
        parse_point(args.value()?, args.value()?).map(Self::Given)
    }

    fn at_member(args: &mut Options, set: Option<&SortedSet>) -> Result<Self, Error> {
        let member = args.value()?;
        let missing = || format!("ERR member {} does not exist", excerpt(member));
        Ok(Self::Member(set.map(|set| locate(set, member).ok_or_else(missing)).transpose()?))
    }
}

/// One search, and what to do with the places that it finds.
#[derive(Debug, Default)]
pub(super) struct Query<'a> {
    centre: Option<Centre>,
    shape: Option<Shape>,
    /// The metres in the unit of the request.
    pub(super) unit: f64,
    /// By distance.
    pub(super) order: Option<Direction>,
    pub(super) count: Option<usize>,
    /// The first `count` places that turn up will do.
    pub(super) takes_any: bool,
    pub(super) with_distance: bool,
    pub(super) with_hash: bool,
    pub(super) with_coordinates: bool,
    pub(super) destination: Option<&'a [u8]>,
    pub(super) stores_distances: bool,
}

impl<'a> Query<'a> {
    /// `set` is what the searched key holds.
    pub(super) fn parse(
        syntax: Syntax,
        command: &Command,
        request: &'a [&'a [u8]],
        set: Option<&SortedSet>,
    ) -> Result<Self, Error> {
        let (mut query, mut args) = (Self::default(), Options(&request[2..]));
        match syntax {
            Syntax::AroundPoint => {
                query.centre = Some(Centre::at_point(&mut args)?);
                query.take_circle(&mut args)?;
            }
            // Valkey does not look at the radius when the key is missing.
            Syntax::AroundMember if set.is_none() => _ = args.nth(2),
            Syntax::AroundMember => {
                query.centre = Some(Centre::at_member(&mut args, set)?);
                query.take_circle(&mut args)?;
            }
            Syntax::Search => {}
            Syntax::SearchAndStore => query.destination = args.next().and(Some(request[1])),
        }
        let may_name_destination = !syntax.is_search() && command.flags.contains(Flags::WRITE);
        while let Some(option) = args.next() {
            match option {
                _ if option.is("withdist") => query.with_distance = true,
                _ if option.is("withhash") => query.with_hash = true,
                _ if option.is("withcoord") => query.with_coordinates = true,
                _ if option.is("any") => query.takes_any = true,
                _ if option.is("asc") => query.order = Some(Direction::Ascending),
                _ if option.is("desc") => query.order = Some(Direction::Descending),
                _ if option.is("count") => {
                    let count =
                        usize::try_from(parse::integer(args.value()?)?).ok().filter(|&count| count > 0);
                    query.count = Some(count.ok_or("ERR COUNT must be > 0")?);
                }
                _ if may_name_destination && (option.is("store") || option.is("storedist")) => {
                    (query.destination, query.stores_distances) =
                        (Some(args.value()?), option.is("storedist"));
                }
                _ if syntax == Syntax::SearchAndStore && option.is("storedist") => {
                    query.stores_distances = true
                }
                _ if syntax.is_search() => query.take_area_option(option, &mut args, set)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        query.check(syntax, request[0])?;
        Ok(query)
    }

    /// A centre or a shape may be given again, but only in the same way.
    fn take_area_option(&mut self, option: &[u8], args: &mut Options, set: Option<&SortedSet>) -> Outcome {
        match (self.centre, self.shape) {
            (None | Some(Centre::Member(_)), _) if option.is("frommember") => {
                self.centre = Some(Centre::at_member(args, set)?);
            }
            (None | Some(Centre::Given(_)), _) if option.is("fromlonlat") => {
                self.centre = Some(Centre::at_point(args)?);
            }
            (_, None | Some(Shape::Circle { .. })) if option.is("byradius") => self.take_circle(args)?,
            (_, None | Some(Shape::Box { .. })) if option.is("bybox") => self.take_box(args)?,
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn take_circle(&mut self, args: &mut Options) -> Outcome {
        let (radius, unit) = (args.value()?, args.value()?);
        let radius = parse_f64(radius).ok_or("ERR need numeric radius")?;
        if radius < 0.0 {
            return Err("ERR radius cannot be negative".into());
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn take_box(&mut self, args: &mut Options) -> Outcome {
        let (width, height, unit) = (args.value()?, args.value()?, args.value()?);
        let width = parse_f64(width).ok_or("ERR need numeric width")?;
        let height = parse_f64(height).ok_or("ERR need numeric height")?;
        if width < 0.0 || height < 0.0 {
            return Err("ERR height or width cannot be negative".into());
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }

    fn check(&self, syntax: Syntax, name: &[u8]) -> Outcome {
        let name = excerpt(name);
        Err(if self.destination.is_some() && self.detail_count() > 0 {
            let what = if syntax.is_search() { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options").into()
        } else if syntax.is_search() && self.centre.is_none() {
            format!("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}").into()
        } else if syntax.is_search() && self.shape.is_none() {
            format!("ERR exactly one of BYRADIUS, BYBOX and BYPOLYGON can be specified for {name}").into()
        } else if self.takes_any && self.count.is_none() {
            "ERR the ANY argument requires COUNT argument".into()
        } else {
            return Ok(());
        })
    }

    /// How many facts follow each place's name in the reply.
    pub(super) fn detail_count(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_coordinates].map(usize::from).iter().sum()
    }

    /// Where to search, which may be unknown when the key is missing.
    pub(super) fn area(&self) -> Option<Area> {
        let (Centre::Given(centre) | Centre::Member(Some(centre))) = self.centre? else { return None };
        Some(Area { centre, shape: self.shape? })
    }
}
