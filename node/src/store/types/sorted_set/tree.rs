//! The order of a large sorted set: a B+tree in which each branch counts the members under its children.
//!
//! Searches give ranks, and everything else goes by rank. A leaf is a plain run of pointers, and a
//! branch has each child's first score at hand, so a search reads few members before its last step.

use std::ops::Range;

use super::member::Member;
use crate::store::sharable::Sharable;
use crate::store::table::Keyed;

const LEAF_WIDTH: usize = 64;
const BRANCH_WIDTH: usize = 32;
/// Nodes grow by this many places, not by doubling, so that a half-full node wastes little.
const GROWTH: usize = 8;

#[derive(Clone, Default)]
pub(super) struct Tree {
    root: Node,
    len: usize,
}

/// All leaves are equally deep, and every node but the root is at least a quarter full.
#[derive(Clone)]
enum Node {
    Leaf(Vec<Member>),
    Branch(Sharable<Vec<Child>>),
}

/// A node, with what its parent needs to know about it.
#[derive(Clone)]
struct Child {
    len: usize,
    first_score: f64,
    first: Member,
    node: Node,
}

impl Tree {
    /// The number of members for which `precedes` holds. They must be the first ones.
    #[inline]
    pub(super) fn partition_point(&self, precedes: impl Fn(f64, &Member) -> bool) -> usize {
        let (start, leaf) = self.last_leaf_where(&precedes);
        start + leaf.partition_point(|member| precedes(member.score(), member))
    }

    /// The rank of a member that is in the tree, or the rank that one would get.
    #[inline]
    pub(super) fn rank(&self, wanted: &Member) -> usize {
        let wanted_score = wanted.score();
        let is_no_later = |score: f64, member: &Member| {
            score < wanted_score || score == wanted_score && member.key() <= wanted.key()
        };
        let (start, leaf) = self.last_leaf_where(is_no_later);
        let present = leaf.iter().position(|member| member.is(wanted));
        start + present.unwrap_or_else(|| leaf.partition_point(|member| is_no_later(member.score(), member)))
    }

    /// The last leaf whose first member is accepted, or else the first; and the rank at which it starts.
    #[inline]
    fn last_leaf_where(&self, accepts: impl Fn(f64, &Member) -> bool) -> (usize, &[Member]) {
        let (mut node, mut start) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(members) => return (start, members),
                Node::Branch(children) => {
                    let index =
                        children[1..].partition_point(|child| accepts(child.first_score, &child.first));
                    start += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    /// The leaf that holds a rank, and the place of that rank in it.
    fn leaf_at(&self, mut rank: usize) -> (&[Member], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(members) => return (members, rank),
                Node::Branch(children) => node = &children[child_at(children, &mut rank)].node,
            }
        }
    }

    pub(super) fn insert(&mut self, member: Member) {
        self.root.insert(self.rank(&member), member);
        self.len += 1;
        if let Some(upper) = self.root.split_if_overfull() {
            self.root = Node::Branch(vec![Child::new(std::mem::take(&mut self.root)), upper].into());
        }
    }

    /// Removes the members at these ranks, a leaf's worth at a time, and hands them to `removed`.
    pub(super) fn remove(&mut self, mut ranks: Range<usize>, mut removed: impl FnMut(Member)) {
        ranks.end = ranks.end.min(self.len);
        while !ranks.is_empty() {
            let count = self.root.remove(ranks.start, ranks.len(), &mut removed);
            self.len -= count;
            ranks.end -= count;
            if let Node::Branch(children) = &mut self.root
                && let [only] = &mut children[..]
            {
                self.root = std::mem::take(&mut only.node);
            }
        }
    }

    /// A branch and its leaves make one part: sharing each leaf would take too long.
    pub(super) fn share_parts(&mut self) {
        self.root.share_branches();
    }

    /// The members at these ranks, which must exist.
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter { tree: self, ranks, front: &[], back: &[] }
    }
}

/// The index of the child that holds `rank`, which becomes a rank within it. The end is in the last.
#[inline]
fn child_at(children: &[Child], rank: &mut usize) -> usize {
    let mut index = 0;
    while *rank >= children[index].len && index + 1 < children.len() {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

fn insert_sparingly<T>(items: &mut Vec<T>, index: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(GROWTH - items.len() % GROWTH);
    }
    items.insert(index, item);
}

fn upper_half<T>(items: &mut Vec<T>) -> Vec<T> {
    let upper = items.split_off(items.len() / 2);
    items.shrink_to_fit();
    upper
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Node {
    /// How many members or children it has, and how many it may have.
    fn fill(&self) -> (usize, usize) {
        match self {
            Self::Leaf(members) => (members.len(), LEAF_WIDTH),
            Self::Branch(children) => (children.len(), BRANCH_WIDTH),
        }
    }

    fn share_branches(&mut self) {
        let Self::Branch(children) = self else { return };
        if matches!(children[0].node, Self::Branch(_)) {
            children.iter_mut().for_each(|child| child.node.share_branches());
        }
        children.share();
    }

    fn is_sparse(&self) -> bool {
        let (width, most) = self.fill();
        width < most / 4
    }

    fn first(&self) -> &Member {
        match self {
            Self::Leaf(members) => &members[0],
            Self::Branch(children) => &children[0].first,
        }
    }

    fn insert(&mut self, mut rank: usize, member: Member) {
        match self {
            Self::Leaf(members) => insert_sparingly(members, rank, member),
            Self::Branch(children) => {
                let index = child_at(children, &mut rank);
                children[index].node.insert(rank, member);
                children[index].len += 1;
                settle(children, index);
            }
        }
    }

    /// Removes up to `most` members from `rank` to the end of its leaf, and returns how many.
    fn remove(&mut self, mut rank: usize, most: usize, removed: &mut impl FnMut(Member)) -> usize {
        match self {
            Self::Leaf(members) => {
                let count = most.min(members.len() - rank);
                members.drain(rank..rank + count).for_each(removed);
                if members.capacity() - members.len() > 2 * GROWTH {
                    members.shrink_to(members.len().next_multiple_of(GROWTH));
                }
                count
            }
            Self::Branch(children) => {
                let mut index = child_at(children, &mut rank);
                let count = children[index].node.remove(rank, most, removed);
                children[index].len -= count;
                if children[index].node.is_sparse() {
                    index = index.saturating_sub(1);
                    let next = children.remove(index + 1);
                    children[index].absorb(next);
                }
                settle(children, index);
                count
            }
        }
    }

    fn split_if_overfull(&mut self) -> Option<Child> {
        let (width, most) = self.fill();
        (width > most).then(|| match self {
            Self::Leaf(members) => Child::new(Self::Leaf(upper_half(members))),
            Self::Branch(children) => Child::new(Self::Branch(upper_half(children).into())),
        })
    }
}

/// After a child has changed: notes its first member, and splits it if it has grown too wide.
#[inline]
fn settle(children: &mut Vec<Child>, index: usize) {
    let child = &mut children[index];
    let first = child.node.first();
    if !first.is(&child.first) {
        (child.first_score, child.first) = (first.score(), first.clone());
    }
    if let Some(upper) = child.node.split_if_overfull() {
        child.len -= upper.len;
        insert_sparingly(children, index + 1, upper);
    }
}

impl Child {
    fn new(node: Node) -> Self {
        let len = match &node {
            Node::Leaf(members) => members.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { len, first_score: node.first().score(), first: node.first().clone(), node }
    }

    fn absorb(&mut self, next: Self) {
        self.len += next.len;
        match (&mut self.node, next.node) {
            (Node::Leaf(members), Node::Leaf(more)) => members.extend(more),
            (Node::Branch(children), Node::Branch(more)) => children.extend(more.into_inner()),
            _ => unreachable!("all leaves are equally deep"),
        }
    }
}

/// Walks a range of ranks from either end, going down from the root once for each leaf.
#[derive(Clone)]
pub(crate) struct Iter<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
    /// What is left of the leaves at the two ends, which may reach beyond `ranks`.
    front: &'a [Member],
    back: &'a [Member],
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a Member;

    #[inline]
    fn next(&mut self) -> Option<&'a Member> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (leaf, place) = self.tree.leaf_at(rank);
            self.front = &leaf[place..];
        }
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (leaf, place) = self.tree.leaf_at(rank);
            self.back = &leaf[..=place];
        }
        self.back.split_off_last()
    }
}

#[cfg(test)]
mod tests {
    use super::super::Scored;
    use super::*;

    /// Checks what the nodes promise, and returns the height and the number of members.
    fn audit(node: &Node) -> (usize, usize) {
        assert!(node.fill().0 <= node.fill().1);
        let Node::Branch(children) = node else { return (1, node.fill().0) };
        assert!(children.len() >= 2);
        let height = audit(&children[0].node).0;
        for child in children.iter() {
            assert_eq!(audit(&child.node), (height, child.len));
            assert!(!child.node.is_sparse());
            assert!(child.first.is(child.node.first()) && child.first_score == child.first.score());
        }
        (height + 1, children.iter().map(|child| child.len).sum())
    }

    #[test]
    fn matches_a_sorted_list_while_growing_and_shrinking() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut model, mut tallest) = (Tree::default(), Vec::<Member>::new(), 0);
        for (phase, (insert_permille, longest_cut)) in
            [(950, 2), (990, 300), (300, 2), (1000, 0), (0, 100)].into_iter().enumerate()
        {
            for step in 0..12_000 {
                if random.u32(..1000) < insert_permille {
                    let name = format!("{}-{phase}-{step}", random.u8(..));
                    let score = if phase == 3 { f64::from(step) } else { random.i8(..).into() };
                    let member = Member::new(Scored { member: name.as_bytes(), score });
                    let rank = model.partition_point(|other| other.scored().order(member.scored()).is_lt());
                    model.insert(rank, member.clone());
                    tree.insert(member.clone());
                    assert_eq!(tree.rank(&member), rank);
                } else {
                    let start = if random.bool() { 0 } else { random.usize(..=model.len()) };
                    let ranks = start..model.len().min(start + random.usize(..=longest_cut));
                    let mut expected = model.drain(ranks.clone());
                    tree.remove(ranks, |member| assert!(member.is(&expected.next().unwrap())));
                    assert_eq!(expected.len(), 0);
                }
                if step % 200 == 0 {
                    let (height, len) = audit(&tree.root);
                    assert_eq!((len, tree.len), (model.len(), model.len()));
                    tallest = tallest.max(height);
                    let limit = f64::from(random.i8(..));
                    let below = model.partition_point(|member| member.score() < limit);
                    assert_eq!(tree.partition_point(|score, _| score < limit), below);
                    let (mut walk, mut expected) = (tree.range(below / 2..len), model[below / 2..].iter());
                    while expected.len() > 0 {
                        let (found, wanted) = match random.bool() {
                            true => (walk.next(), expected.next()),
                            false => (walk.next_back(), expected.next_back()),
                        };
                        assert!(found.unwrap().is(wanted.unwrap()));
                    }
                    assert!(walk.next().is_none());
                }
            }
        }
        assert_eq!((tallest, audit(&tree.root)), (3, (1, 0)));
    }
}
