//! A replica's bid for its primary's place.

use std::collections::BTreeSet;

use super::Machine;
use super::roles::Replica;
use crate::cluster::id::{Epoch, Millis, NodeId};
use crate::cluster::member::Member;
use crate::cluster::message::{Body, Liveness, Message};

/// The word of a failure gets a thirtieth of the node timeout to spread, and at most this.
const LONGEST_SPREAD: Millis = 500;
/// How long a replica waits for each sibling that may have more data.
const RANK_DELAY: Millis = 1000;
const SHORTEST_BALLOT: Millis = 2000;

/// From the moment that the primary is known to have failed, or an operator has asked.
pub(super) struct Election {
    noticed: Millis,
    /// The next ballot is not before this, plus the delay for this replica's rank.
    earliest: Millis,
    has_stood: bool,
    /// A sibling has asked for votes too.
    is_contested: bool,
    ballot: Option<Ballot>,
}

struct Ballot {
    epoch: Epoch,
    began: Millis,
    ends: Millis,
    votes: BTreeSet<NodeId>,
}

impl Machine {
    pub(super) fn tend_election(&mut self) {
        let is_manual = self.is_asked_to_stand();
        let has_failed = self.my_primary().is_some_and(|primary| primary.liveness == Liveness::Failed);
        if !(is_manual || has_failed && self.may_stand()) {
            self.election = None;
            return;
        }
        let mut election = self.election.take().unwrap_or_else(|| {
            // Their answers carry their offsets.
            self.siblings()
                .map(|sibling| sibling.id)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.ping(id));
            let earliest = self.now + self.spread() + self.jitter();
            Election { noticed: self.now, earliest, has_stood: false, is_contested: false, ballot: None }
        });
        let length = SHORTEST_BALLOT.max(2 * self.config.node_timeout);
        if let Some(ballot) = election.ballot.take_if(|ballot| ballot.ends <= self.now) {
            // Siblings that have split the votes would go on doing so, until no voter feels bound to either.
            let pause = if std::mem::take(&mut election.is_contested) { 2 * length } else { 0 };
            election.earliest = self.now.max(ballot.began + pause) + self.jitter();
        }
        let delay =
            || RANK_DELAY * self.rank(election.noticed) + if election.has_stood { 0 } else { self.stagger() };
        if election.ballot.is_none() && (is_manual || election.earliest + delay() <= self.now) {
            let epoch = self.topology.current_epoch.next();
            tracing::info!(%epoch, "this node stands for election");
            self.observe_epoch(epoch);
            self.broadcast(Body::VoteRequest { forced: is_manual });
            let (began, votes) = (self.now, BTreeSet::new());
            (election.ballot, election.has_stood) =
                (Some(Ballot { epoch, began, ends: began + length, votes }), true);
        }
        self.election = Some(election);
    }

    fn may_stand(&self) -> bool {
        let is_recent = match self.replica {
            Replica::Empty | Replica::Faulty => false,
            Replica::Linked => true,
            Replica::Unlinked { since } => {
                self.config.longest_unlinked.is_none_or(|limit| self.since(since) <= limit)
            }
        };
        is_recent && !self.config.never_fails_over
    }

    fn spread(&self) -> Millis {
        (self.config.node_timeout / 30).min(LONGEST_SPREAD)
    }

    fn jitter(&mut self) -> Millis {
        self.random.u64(..=self.spread())
    }

    /// Shards that have failed together take turns, or their candidates would split the votes of one epoch.
    /// One that has had its election, or has nobody to stand, holds up no other.
    fn stagger(&self) -> Millis {
        let (roster, mine) = (self.roster(), self.roster().myself().primary());
        let candidates =
            roster.peers().iter().filter(|peer| peer.liveness == Liveness::Alive && !peer.never_fails_over);
        let has_failed = |id: &NodeId| {
            roster.get(*id).is_some_and(|primary| primary.is_voter() && primary.liveness == Liveness::Failed)
        };
        let earlier = candidates.filter_map(Member::primary).filter(|id| Some(*id) < mine).filter(has_failed);
        4 * self.spread() * earlier.collect::<BTreeSet<_>>().len() as u64
    }

    fn siblings(&self) -> impl Iterator<Item = &Member> {
        let primary = self.roster().myself().primary();
        self.roster().peers().iter().filter(move |peer| peer.primary() == primary && !peer.never_fails_over)
    }

    /// How many working siblings have more data, or have not said since `noticed` how much they have.
    fn rank(&self, noticed: Millis) -> u64 {
        let merit = |member: &Member| (member.replication_offset, std::cmp::Reverse(member.id));
        let is_ahead = |sibling: &&Member| {
            sibling.pulse.heard < noticed || merit(sibling) > merit(self.roster().myself())
        };
        self.siblings().filter(|sibling| sibling.liveness == Liveness::Alive).filter(is_ahead).count() as u64
    }

    /// Another candidate has taken votes of this epoch, or made them void. There is no point in waiting long.
    pub(super) fn hear_of_rival(&mut self, request: &Message) {
        let (epoch, is_sibling) =
            (request.current_epoch, request.primary() == self.roster().myself().primary());
        self.election.iter_mut().for_each(|election| election.is_contested |= is_sibling);
        if self.election.as_ref().is_some_and(|election| election.ballot.is_some() && !election.is_contested)
        {
            let soon = self.now + 5 * self.spread() + self.stagger() + self.jitter();
            let ballots = self.election.iter_mut().flat_map(|election| &mut election.ballot);
            ballots
                .filter(|ballot| ballot.epoch <= epoch)
                .for_each(|ballot| ballot.ends = ballot.ends.min(soon));
        }
    }

    pub(super) fn count_vote(&mut self, vote: &Message) {
        // Whatever has ended the candidacy ends it before a last vote can count.
        self.tend_election();
        let (is_voter, majority) =
            (self.roster().get(vote.sender).is_some_and(Member::is_voter), self.roster().majority());
        let Some(ballot) = self.election.as_mut().and_then(|election| election.ballot.as_mut()) else {
            return;
        };
        if is_voter && vote.current_epoch >= ballot.epoch {
            ballot.votes.insert(vote.sender);
            if ballot.votes.len() >= majority {
                let epoch = ballot.epoch;
                self.take_over(epoch);
            }
        }
    }
}
