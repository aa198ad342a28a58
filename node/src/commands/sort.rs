//! SORT and SORT_RO.

use std::cmp::Ordering;
use std::ops::Range;

use memchr::{memchr, memmem};
use slotwise_common::command::Flags;
use slotwise_common::number::parse_f64;
use slotwise_common::slot::Slot;

use super::prelude::*;
use super::sorted_set::Direction;
use crate::request::Context;
use crate::store::types::hash::Hash;
use crate::store::types::list::{ChunkLimit, End, List};
use crate::store::types::set::OwnedMember as Element;
use crate::store::{Collection, Db, Serving, Value};

pub(super) const HANDLERS: Handlers = &[("sort", sort), ("sort_ro", sort)];

/// Sorts the `count` least items and drops the others, in O(n + count log count).
pub(super) fn keep_least<T>(items: &mut Vec<T>, count: usize, compare: impl Fn(&T, &T) -> Ordering) {
    if count < items.len() {
        items.select_nth_unstable_by(count, &compare);
        items.truncate(count);
    }
    items.sort_unstable_by(compare);
}

/// What BY or GET makes of an element.
#[derive(Clone, Copy, Debug)]
enum Pattern<'a> {
    /// `#`
    Itself,
    /// Without a `*` it leads nowhere.
    Constant,
    /// `prefix*suffix` is a string's key, and `prefix*suffix->field` a hash's.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" { Self::Itself } else { Self::Constant };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }
}

/// Follows patterns, which have been checked to stay in the sorted key's slot.
struct Lookup<'d> {
    db: &'d mut Db,
    key: Vec<u8>,
    /// While the slot is moving, a key that is not here may be on the other node.
    needs_every_key: bool,
}

impl Lookup<'_> {
    fn follow<'r>(&'r mut self, pattern: Pattern, element: &'r [u8]) -> Result<Option<&'r [u8]>, Error> {
        let (prefix, suffix, field) = match pattern {
            Pattern::Itself => return Ok(Some(element)),
            Pattern::Constant => return Ok(None),
            Pattern::Key { prefix, suffix, field } => (prefix, suffix, field),
        };
        self.key.clear();
        [prefix, element, suffix].into_iter().for_each(|part| self.key.extend_from_slice(part));
        match (self.db.read_entry(&self.key), field) {
            (None, _) if self.needs_every_key => Err(crate::request::routing::TRY_AGAIN),
            (None, _) => Ok(None),
            (Some(entry), None) => Ok(entry.as_string()),
            (Some(entry), Some(field)) => Ok(entry.expect::<Hash>().ok().and_then(|hash| hash.get(field))),
        }
    }
}

struct Query<'a> {
    /// `Constant` asks for no sorting.
    by: Pattern<'a>,
    gets: Vec<Pattern<'a>>,
    /// The places that LIMIT keeps.
    window: Range<usize>,
    direction: Direction,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    /// Patterns have to stay in `slot`, if there is one.
    fn parse(call: &Call<'a>, slot: Option<Slot>) -> Result<Self, Error> {
        let (_, mut options) = call.leading::<1>()?;
        let mut query = Self {
            by: Pattern::Itself,
            gets: Vec::new(),
            window: 0..usize::MAX,
            direction: Direction::Ascending,
            is_alphabetic: false,
            destination: None,
        };
        while let Some(option) = options.next() {
            match option {
                _ if option.is("asc") => query.direction = Direction::Ascending,
                _ if option.is("desc") => query.direction = Direction::Descending,
                _ if option.is("alpha") => query.is_alphabetic = true,
                _ if option.is("limit") => {
                    let (offset, count) = (options.value()?, options.value()?);
                    let offset = usize::try_from(parse::integer(offset)?).unwrap_or(0);
                    let count = usize::try_from(parse::integer(count)?).unwrap_or(usize::MAX);
                    query.window = offset..offset.saturating_add(count);
                }
                _ if option.is("store") && call.command.flags.contains(Flags::WRITE) => {
                    query.destination = Some(options.value()?);
                }
                _ if option.is("by") => query.take_by(options.value()?, slot)?,
                _ if option.is("get") => query.take_get(options.value()?, slot)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        if query.gets.is_empty() {
            query.gets.push(Pattern::Itself);
        }
        Ok(query)
    }

    /// The last BY counts, except that one without a `*` turns sorting off for good.
    fn take_by(&mut self, text: &'a [u8], slot: Option<Slot>) -> Outcome {
        let pattern @ Pattern::Key { .. } = Pattern::parse(text) else {
            self.by = Pattern::Constant;
            return Ok(());
        };
        check_slot("BY", text, slot)?;
        if !matches!(self.by, Pattern::Constant) {
            self.by = pattern;
        }
        Ok(())
    }

    fn take_get(&mut self, text: &'a [u8], slot: Option<Slot>) -> Outcome {
        let pattern = Pattern::parse(text);
        self.gets.push(pattern);
        if matches!(pattern, Pattern::Itself) { Ok(()) } else { check_slot("GET", text, slot) }
    }

    /// The elements that the reply is about, in its order.
    fn select(
        &mut self,
        key: &[u8],
        lookup: &mut Lookup,
        is_repeatable: bool,
    ) -> Result<Vec<Element>, Error> {
        let Some(entry) = lookup.db.read_entry(key) else { return Ok(Vec::new()) };
        let value = entry.value().ok_or(Error::WRONG_TYPE)?;
        if matches!(self.by, Pattern::Constant) {
            if !(is_repeatable && matches!(value, Value::Set(_))) {
                return copy(value, self.direction, self.window.clone());
            }
            // A set's own order differs from one node to the next.
            (self.by, self.is_alphabetic) = (Pattern::Itself, true);
        }
        let is_list = matches!(value, Value::List(_));
        let elements = copy(value, Direction::Ascending, 0..usize::MAX)?;
        let by_bytes = |left: usize, right: usize| elements[left].cmp(&elements[right]);
        let order = if !self.is_alphabetic {
            let weights = elements.iter().map(|element| {
                let weight = lookup.follow(self.by, element)?.map_or(Some(0.0), parse_f64);
                weight.ok_or("ERR One or more scores can't be converted into double".into())
            });
            self.arrange(weights, by_bytes)?
        } else if matches!(self.by, Pattern::Itself) {
            self.arrange(elements.iter().map(|element| Ok(&**element)), by_bytes)?
        } else {
            let weights =
                elements.iter().map(|element| Ok(lookup.follow(self.by, element)?.map(<[u8]>::to_vec)));
            // A list's elements keep their order among equal texts, whichever the direction.
            self.arrange(weights, |left, right| match is_list {
                true => self.direction.apply(left.cmp(&right)),
                false => by_bytes(left, right),
            })?
        };
        Ok(order.into_iter().map(|index| Element::from(&*elements[index])).collect())
    }

    /// The indexes of the weights that fall in the window, in order.
    fn arrange<Weight: PartialOrd>(
        &self,
        weights: impl Iterator<Item = Result<Weight, Error>>,
        break_tie: impl Fn(usize, usize) -> Ordering,
    ) -> Result<Vec<usize>, Error> {
        let mut rows =
            weights.zip(0..).map(|(weight, index)| Ok((weight?, index))).collect::<Result<_, Error>>()?;
        keep_least(&mut rows, self.window.end, |(left, left_index), (right, right_index)| {
            let by_weight = left.partial_cmp(right).unwrap_or(Ordering::Equal);
            self.direction.apply(by_weight.then_with(|| break_tie(*left_index, *right_index)))
        });
        Ok(rows.into_iter().skip(self.window.start).map(|(_, index)| index).collect())
    }
}

fn check_slot(option: &str, pattern: &[u8], slot: Option<Slot>) -> Outcome {
    if slot.is_none() || Slot::of_pattern(pattern) == slot {
        return Ok(());
    }
    Err(format!(
        "ERR {option} option of SORT denied in Cluster mode when keys formed by the pattern may be in \
         different slots."
    )
    .into())
}

/// The elements at these places of a collection's own order.
fn copy(value: &Value, direction: Direction, places: Range<usize>) -> Result<Vec<Element>, Error> {
    let mut elements: Vec<_> = match value {
        Value::List(list) => {
            let indexes = direction.ranks(0..list.len(), places);
            list.iter_from(indexes.start).take(indexes.len()).map(Element::from).collect()
        }
        Value::SortedSet(set) => {
            set.range(direction.ranks(0..set.len(), places)).map(|scored| scored.member.into()).collect()
        }
        Value::Set(set) => {
            return Ok(set
                .iter()
                .take(places.end)
                .skip(places.start)
                .map(|member| (*member).into())
                .collect());
        }
        _ => return Err(Error::WRONG_TYPE),
    };
    if direction == Direction::Descending {
        elements.reverse();
    }
    Ok(elements)
}

/// The keys that these patterns make of a value's elements, each with the field that is read, if it is a hash's.
pub(super) fn lookups<'a>(patterns: &[&'a [u8]], value: &Value) -> Vec<(Vec<u8>, Option<&'a [u8]>)> {
    let (elements, mut keys) =
        (copy(value, Direction::Ascending, 0..usize::MAX).unwrap_or_default(), Vec::new());
    for pattern in patterns {
        if let Pattern::Key { prefix, suffix, field } = Pattern::parse(pattern) {
            keys.extend(elements.iter().map(|element| ([prefix, element, suffix].concat(), field)));
        }
    }
    keys
}

fn sort(call: &mut Call) -> Outcome {
    let (key, is_alone) = (call.args[0], call.context == Context::Client);
    let slot = Slot::of_key(key);
    let mut query = Query::parse(call, Some(slot).filter(|_| call.context != Context::Gathered))?;
    // A transaction or a script cannot be tried again once it has begun.
    let needs_every_key = is_alone
        && !matches!(
            call.db.locks.slot(slot).serving(),
            Serving::Owned | Serving::Replicated { migrating_to: None, .. }
        );
    let mut lookup = Lookup { db: call.db, key: Vec::new(), needs_every_key };
    let elements = query.select(key, &mut lookup, query.destination.is_some() || !is_alone)?;
    let mut cells = elements.iter().flat_map(|element| query.gets.iter().map(move |get| (*get, element)));
    let len = elements.len().saturating_mul(query.gets.len());
    let Some(destination) = query.destination else {
        call.reply.array(len)?;
        return cells.try_for_each(|(get, element)| call.reply.bulk_or_null(lookup.follow(get, element)?));
    };
    let (mut list, limit) = (List::default(), ChunkLimit::new(call.settings.list_max_listpack_size.0));
    for (get, element) in cells {
        list.push(End::Back, lookup.follow(get, element)?.unwrap_or_default(), limit);
    }
    call.db.store(destination, list, EventClass::LIST, "sortstore");
    super::dump::describe_by_value(call.db, destination);
    call.reply.count(len)
}
