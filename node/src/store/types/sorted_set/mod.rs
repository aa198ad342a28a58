//! The sorted set type.

mod large;
mod member;
mod small;
mod tree;

use std::ops::Range;

use large::Large;
use member::Member;
pub(crate) use member::Scored;
use small::Small;

use super::packed::{Limits, Pairs};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::table::{Keyed, Table};

/// Members in the order of their scores. It starts packed, and stays large once it has outgrown that.
#[derive(Clone)]
pub(crate) struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Small(Small),
    Large(Box<Large>),
}

/// A gap in a set's order, at which a range starts or ends.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Boundary<'a> {
    Start,
    BeforeScore(f64),
    AfterScore(f64),
    /// The two by member have a meaning only where all scores are equal.
    BeforeMember(&'a [u8]),
    AfterMember(&'a [u8]),
    End,
}

impl Boundary<'_> {
    #[inline]
    fn follows<'m>(self, score: f64, member: impl FnOnce() -> &'m [u8]) -> bool {
        match self {
            Self::Start => false,
            Self::BeforeScore(limit) => score < limit,
            Self::AfterScore(limit) => score <= limit,
            Self::BeforeMember(limit) => member() < limit,
            Self::AfterMember(limit) => member() <= limit,
            Self::End => true,
        }
    }
}

/// What `SortedSet::update` did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Update {
    Added,
    Rescored,
    Unchanged,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Small(Small::default()))
    }
}

impl SortedSet {
    #[inline]
    pub(crate) fn limits(settings: &NodeSettings) -> Limits {
        Limits {
            entries: settings.zset_max_listpack_entries.0 as usize,
            element_bytes: settings.zset_max_listpack_value.0,
        }
    }

    /// A set of these members, which is quickest to build if they come in order.
    pub(crate) fn of<'a>(members: impl ExactSizeIterator<Item = Scored<'a>>, limits: Limits) -> Self {
        let mut set = Self::default();
        set.prepare_for(members.len(), limits);
        members.for_each(|scored| _ = set.update(scored.member, limits, |_| Some(scored.score)));
        set
    }

    /// Leaves the packed form at once if this many members are about to be put in.
    #[inline]
    pub(crate) fn prepare_for(&mut self, count: usize, limits: Limits) {
        if count > limits.entries {
            self.unpack();
        }
    }

    fn unpack(&mut self) {
        if let Form::Small(small) = &self.0 {
            let mut large = Box::<Large>::default();
            small.iter().for_each(|scored| large.insert(scored));
            self.0 = Form::Large(large);
        }
    }

    #[inline]
    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Small(small) => small.find(member).map(|(_, score)| score),
            Form::Large(large) => large.table.get(member).map(Member::score),
        }
    }

    /// A member's rank and its score.
    pub(crate) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Small(small) => small.rank(member),
            Form::Large(large) => {
                large.table.get(member).map(|found| (large.tree.rank(found), found.score()))
            }
        }
    }

    /// Gives a member the score that `decide` makes of its present one, or with `None` leaves it be.
    #[inline]
    pub(crate) fn update(
        &mut self,
        member: &[u8],
        limits: Limits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Update {
        let change = |old: Option<f64>| {
            let score = decide(old).filter(|&score| Some(score) != old)?;
            debug_assert!(!score.is_nan());
            Some(Scored { member, score })
        };
        let new = match &mut self.0 {
            Form::Small(small) => {
                let found = small.find(member);
                let Some(new) = change(found.map(|(_, score)| score)) else { return Update::Unchanged };
                if let Some((span, _)) = found {
                    small.remove(span);
                    small.insert(new);
                    return Update::Rescored;
                }
                if !small.has_room(member, limits) {
                    self.unpack();
                }
                new
            }
            Form::Large(large) => {
                let found = large.table.locate(member);
                let Some(new) = change(found.map(|position| large.table.at(position).score())) else {
                    return Update::Unchanged;
                };
                if let Some(position) = found {
                    large.rescore(position, new);
                    return Update::Rescored;
                }
                new
            }
        };
        match &mut self.0 {
            Form::Small(small) => small.insert(new),
            Form::Large(large) => large.insert(new),
        }
        Update::Added
    }

    /// Returns whether the member was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Small(small) => small.find(member).map(|(span, _)| small.remove(span)).is_some(),
            Form::Large(large) => large.remove(member),
        }
    }

    /// The ranks must exist.
    pub(crate) fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Small(small) => small.remove_range(ranks),
            Form::Large(large) => large.remove_range(ranks),
        }
    }

    /// The ranks from one boundary to another; none if they are the wrong way round.
    pub(crate) fn between(&self, from: Boundary, to: Boundary) -> Range<usize> {
        let [start, end] = [from, to].map(|boundary| match &self.0 {
            Form::Small(small) => {
                small.iter().take_while(|scored| boundary.follows(scored.score, || scored.member)).count()
            }
            Form::Large(large) => {
                large.tree.partition_point(|score, member| boundary.follows(score, || member.key()))
            }
        });
        start..end.max(start)
    }

    /// The members at these ranks, which must exist.
    pub(crate) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        match &self.0 {
            Form::Small(small) => Iter::Small(small.range(ranks)),
            Form::Large(large) => Iter::Large(large.tree.range(ranks)),
        }
    }

    pub(crate) fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    /// What scans and random picks go through, unless the set is packed.
    pub(crate) fn table(&self) -> Option<&Table<Member>> {
        match &self.0 {
            Form::Small(_) => None,
            Form::Large(large) => Some(&large.table),
        }
    }
}

impl Collection for SortedSet {
    fn share_parts(&mut self) {
        if let Form::Large(large) = &mut self.0 {
            large.table.share_parts();
            large.tree.share_parts();
        }
    }

    #[inline]
    fn len(&self) -> usize {
        match &self.0 {
            Form::Small(small) => small.len(),
            Form::Large(large) => large.table.len(),
        }
    }

    /// Tools know the large form by the name of Redis's.
    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Small(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }

    fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Small(small) => small.memory_usage(),
            Form::Large(large) => large.memory_usage(samples),
        }
    }
}

/// Members of a set, in order.
#[derive(Clone)]
pub(crate) enum Iter<'a> {
    Small(Pairs<'a>),
    Large(tree::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        match self {
            Self::Small(pairs) => pairs.next().map(small::decode),
            Self::Large(members) => members.next().map(Member::scored),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Small(pairs) => pairs.size_hint(),
            Self::Large(members) => members.size_hint(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Small(pairs) => pairs.next_back().map(small::decode),
            Self::Large(members) => members.next_back().map(Member::scored),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn in_order(model: &BTreeMap<Vec<u8>, f64>) -> Vec<Scored<'_>> {
        let mut all: Vec<_> = model.iter().map(|(member, &score)| Scored { member, score }).collect();
        all.sort_by(|left, right| left.score.total_cmp(&right.score));
        all
    }

    #[test]
    fn both_forms_match_a_model() {
        let mut random = fastrand::Rng::with_seed(1);
        for (entries, encoding) in [(0, "skiplist"), (40, "skiplist"), (1000, "listpack")] {
            let limits = Limits { entries, element_bytes: 64 };
            let (mut set, mut model) = (SortedSet::default(), BTreeMap::new());
            for _ in 0..3000 {
                let member = random.u16(..300).to_string().into_bytes();
                let [score, other] = [(); 2].map(|()| f64::from(random.i8(-20..20)) / 2.0);
                match random.u8(..100) {
                    0 => {
                        let within = |score_there: &f64| (score..=score + 1.0).contains(score_there);
                        let ranks =
                            set.between(Boundary::BeforeScore(score), Boundary::AfterScore(score + 1.0));
                        set.remove_range(ranks);
                        model.retain(|_, score| !within(score));
                    }
                    1..25 => assert_eq!(set.remove(&member), model.remove(&member).is_some()),
                    _ => {
                        let old = model.insert(member.clone(), score);
                        let update = set.update(&member, limits, |seen| (seen == old).then_some(score));
                        let expected = match old {
                            None => Update::Added,
                            Some(old) if old == score => Update::Unchanged,
                            Some(_) => Update::Rescored,
                        };
                        assert_eq!(update, expected);
                    }
                }
                let all = in_order(&model);
                assert!(set.iter().eq(all.iter().copied()));
                assert_eq!(set.score(&member), model.get(&member).copied());
                let rank = all.iter().position(|scored| scored.member == member);
                assert_eq!(set.rank(&member), rank.map(|rank| (rank, all[rank].score)));
                let inside =
                    all.iter().copied().filter(|scored| score < scored.score && scored.score < other);
                let ranks = set.between(Boundary::AfterScore(score), Boundary::BeforeScore(other));
                assert!(set.range(ranks).rev().eq(inside.rev()));
            }
            assert_eq!(set.encoding(), encoding);
        }
    }

    #[test]
    fn a_copy_keeps_its_scores() {
        let limits = Limits { entries: 0, element_bytes: 0 };
        let mut set = SortedSet::of([Scored { member: b"a", score: 1.0 }].into_iter(), limits);
        let copy = set.clone();
        set.update(b"a", limits, |_| Some(2.0));
        assert_eq!([&set, &copy].map(|set| set.rank(b"a")), [Some((0, 2.0)), Some((0, 1.0))]);
    }
}
