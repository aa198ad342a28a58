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
    ballot: Option<Ballot>,
}

struct Ballot {
    epoch: Epoch,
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
            Election { noticed: self.now, earliest: self.now + self.stagger(), ballot: None }
        });
        if election.ballot.take_if(|ballot| ballot.ends <= self.now).is_some() {
            election.earliest = self.now + self.random.u64(..=self.spread());
        }
        let is_due = is_manual || election.earliest + RANK_DELAY * self.rank(election.noticed) <= self.now;
        if election.ballot.is_none() && is_due {
            let epoch = self.topology.current_epoch.next();
            tracing::info!(%epoch, "this node stands for election");
            self.observe_epoch(epoch);
            self.broadcast(Body::VoteRequest { forced: is_manual });
            let ends = self.now + SHORTEST_BALLOT.max(2 * self.config.node_timeout);
            election.ballot = Some(Ballot { epoch, ends, votes: BTreeSet::new() });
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

    /// Shards that have failed together take turns, or their candidates would split the votes of one epoch.
    fn stagger(&mut self) -> Millis {
        let mine = self.roster().myself().primary();
        let is_earlier =
            |peer: &&Member| peer.is_voter() && peer.liveness == Liveness::Failed && Some(peer.id) < mine;
        let turn = self.roster().peers().iter().filter(is_earlier).count() as u64;
        (1 + 4 * turn) * self.spread() + self.random.u64(..=self.spread())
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
    pub(super) fn hear_of_rival(&mut self, epoch: Epoch) {
        if self.election.as_ref().is_some_and(|election| election.ballot.is_some()) {
            let soon = self.now + 4 * self.spread() + self.stagger();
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
