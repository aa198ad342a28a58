//! The cluster as read-only commands see it.

use std::fmt::Write;

use parking_lot::MutexGuard;

use super::bus::Traffic;
use super::id::{Millis, NodeId};
use super::machine::{Direction, Machine};
use super::member::Member;
use super::nodes_conf::{Audience, render_member};
use super::{Cluster, State};

/// Holds the cluster's lock.
pub(crate) struct View<'a> {
    pub(super) cluster: &'a Cluster,
    pub(super) state: MutexGuard<'a, State>,
}

/// One line of CLUSTER LINKS.
pub(crate) struct LinkReport {
    pub(crate) peer: NodeId,
    pub(crate) direction: Direction,
    pub(crate) created: Millis,
    pub(crate) unsent: usize,
}

impl std::ops::Deref for View<'_> {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.state.machine
    }
}

impl View<'_> {
    /// A line of CLUSTER NODES.
    pub(crate) fn line(&self, member: &Member) -> String {
        let mut line = String::new();
        render_member(
            &mut line,
            self.topology(),
            member,
            Audience::Client,
            self.open_link_to(member.id).is_some(),
        );
        line
    }

    /// The text of CLUSTER NODES.
    pub(crate) fn nodes(&self) -> String {
        let mut text: String = self.roster().members().iter().map(|member| self.line(member)).collect();
        for (alias, contact) in self.handshakes() {
            let _ = writeln!(text, "{alias} {contact} handshake - 0 0 0 disconnected");
        }
        text
    }

    pub(crate) fn links(&self) -> Vec<LinkReport> {
        let switchboard = self.cluster.switchboard.lock();
        let report = |(peer, direction, link, created)| LinkReport {
            peer,
            direction,
            created,
            unsent: switchboard.unsent(link),
        };
        self.member_links().map(report).collect()
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.cluster.switchboard.lock().traffic.clone()
    }
}
