//! The ways in which a request can come back without having run, and how long it is tried again.

use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::slot::Slot;

use super::Fault;
use crate::stats::{Failure, WorkerStats};
use crate::topology::Atlas;

/// A chain of this many redirects is normal; a longer one is nodes pointing at each other.
const PROMPT_REDIRECTS: u32 = 3;
const FIRST_BACKOFF: Duration = Duration::from_millis(1);
const LONGEST_BACKOFF: Duration = Duration::from_millis(64);

#[derive(Clone, Debug)]
pub(crate) enum Refusal {
    Moved(Slot, Address),
    Ask(Address),
    /// The keys are on both sides of a migration.
    TryAgain,
    /// A coordinator could not reach or lock all the slots, for this reason.
    Postponed(String),
    ClusterDown,
    Loading,
    /// The node never got the request, or it is a read.
    Undelivered(Fault),
    NoRoute,
    /// The node found keys in a malformed request, where the proxy found none.
    Misrouted,
    /// The node lacked something that it has been given since, or soon will be.
    Unprepared,
}

impl Refusal {
    /// Reads the reply that `node` gave to a request for `slot`. Scripts can return any error text,
    /// after they have written, so only a node's own wording counts.
    #[inline]
    pub(crate) fn of_reply(reply: &[u8], slot: Option<Slot>, node: &Address) -> Option<Self> {
        Self::of_error(reply.strip_prefix(b"-")?, slot, node)
    }

    #[cold]
    fn of_error(error: &[u8], slot: Option<Slot>, node: &Address) -> Option<Self> {
        let error = std::str::from_utf8(error).ok()?.trim_end();
        // EXEC repeats a refusal that it shares with other commands in its own words.
        let (code, detail) =
            error.trim_start_matches("EXECABORT Transaction discarded because of: ").split_once(' ')?;
        match code {
            "MOVED" | "ASK" => {
                let (number, target) = detail.split_once(' ')?;
                let (named, mut target) =
                    (Slot::new(number.parse::<u16>().ok()?)?, Address::from_redirect(target)?);
                let Some(slot) = slot else { return Some(Self::Misrouted) };
                if named != slot {
                    return None;
                }
                if matches!(target.host.as_str(), "" | "?") {
                    target.host.clone_from(&node.host);
                }
                Some(if code == "ASK" { Self::Ask(target) } else { Self::Moved(slot, target) })
            }
            "TRYAGAIN" if detail.starts_with("Multiple keys request") => Some(Self::TryAgain),
            "TRYAGAIN" if let Some(reason) = detail.strip_prefix("Not run across slots: ") => {
                Some(Self::Postponed(reason.to_owned()))
            }
            "CLUSTERDOWN"
                if detail.starts_with("The cluster is down") || detail == "Hash slot not served" =>
            {
                Some(Self::ClusterDown)
            }
            "LOADING" if detail.ends_with("is loading the dataset in memory") => Some(Self::Loading),
            _ => None,
        }
    }

    /// Its place in `REDIRECT_KINDS`.
    fn kind(&self) -> Option<usize> {
        match self {
            Self::Moved(..) => Some(0),
            Self::Ask(_) => Some(1),
            Self::TryAgain | Self::Postponed(_) => Some(2),
            Self::ClusterDown => Some(3),
            Self::Loading => Some(4),
            Self::Undelivered(_) | Self::NoRoute | Self::Misrouted | Self::Unprepared => None,
        }
    }

    /// Whether every request for the slot would fare the same.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::ClusterDown | Self::Loading | Self::Undelivered(Fault::Unreachable(_)) | Self::NoRoute
        )
    }

    /// A Slotwise node runs a request on both sides of a half-moved slot if ASKING says that it overtakes none.
    pub(crate) fn or_insist(self, node: Option<&Address>, was_asking: bool, atlas: &Atlas) -> Self {
        match (self, node) {
            (Self::TryAgain, Some(node)) if !was_asking && atlas.has_slotwise_shard() => {
                Self::Ask(node.clone())
            }
            (refusal, _) => refusal,
        }
    }

    /// Counts it, and tells the topology what it reveals.
    pub(crate) fn report(&self, atlas: &Atlas, stats: &WorkerStats) {
        if let Some(kind) = self.kind() {
            stats.redirects[kind].add(1);
        }
        stats.retries.add(1);
        match self {
            Self::Moved(slot, owner) => atlas.patch(*slot, owner),
            Self::ClusterDown | Self::Loading | Self::NoRoute => atlas.refresh_soon(),
            _ => {}
        }
    }

    /// The error for a client. It avoids the codes that make libraries switch to cluster mode.
    pub(crate) fn into_error(
        self,
        slot: Option<Slot>,
        node: Option<&Address>,
        stats: &WorkerStats,
    ) -> String {
        stats.count_failure(Failure::GaveUp);
        let node = node.map_or("a node".to_owned(), |node| format!("node {node}"));
        let why = match self {
            Self::Moved(..) | Self::Ask(_) => format!("{node} keeps pointing to another"),
            Self::TryAgain => {
                format!("its keys are split between {node} and another by an unfinished migration")
            }
            Self::Postponed(reason) => reason,
            Self::ClusterDown => format!("{node} says that the cluster is down"),
            Self::Loading => format!("{node} is still loading its data"),
            Self::Undelivered(Fault::Unreachable(why)) => format!("{node} cannot be reached: {why}"),
            Self::Undelivered(Fault::Refused(why)) => {
                format!("{node} refuses this database or protocol: {why}")
            }
            Self::Unprepared => format!("{node} is not ready for it"),
            Self::Misrouted => "its keys cannot be told from its other arguments".to_owned(),
            Self::NoRoute => "no node is known to serve it".to_owned(),
        };
        let slot = slot.map(|slot| format!(" for slot {slot}")).unwrap_or_default();
        format!("ERR the request{slot} was not run: {why}")
    }
}

/// The error for a write that was sent and never answered. It is not sent again.
pub(crate) fn outcome_unknown(node: &Address, fault: &Fault, stats: &WorkerStats) -> String {
    stats.count_failure(Failure::OutcomeUnknown);
    format!(
        "ERR the outcome of the write is unknown: the connection to node {node} was lost after it was sent: {fault}"
    )
}

/// The history of a request that has been refused.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempts {
    pub(crate) began: Instant,
    redirects: u32,
    pauses: u32,
}

impl Attempts {
    pub(crate) fn since(began: Instant) -> Self {
        Self { began, redirects: 0, pauses: 0 }
    }

    pub(crate) fn were_several(&self) -> bool {
        self.redirects + self.pauses > 0
    }

    /// How long to wait before the next attempt, or `None` to give up. A first redirect is always followed.
    pub(crate) fn after(&mut self, refusal: &Refusal, now: Instant, timeout: Duration) -> Option<Duration> {
        match refusal {
            Refusal::Undelivered(Fault::Refused(_)) | Refusal::Misrouted => return None,
            Refusal::Moved(..) | Refusal::Ask(_) if self.redirects < PROMPT_REDIRECTS => {
                self.redirects += 1;
                return Some(Duration::ZERO);
            }
            _ if now - self.began >= timeout => return None,
            _ => {}
        }
        // The next attempt starts from the owner again, and may well be redirected once.
        self.redirects = self.redirects.min(PROMPT_REDIRECTS - 1);
        self.pauses += 1;
        let pause = FIRST_BACKOFF.saturating_mul(1 << (self.pauses - 1).min(16)).min(LONGEST_BACKOFF);
        Some(pause.mul_f32(0.5 + fastrand::f32() / 2.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(reply: &str) -> Option<Refusal> {
        Refusal::of_reply(reply.as_bytes(), Slot::new(7), &Address::new("here", 1))
    }

    #[test]
    fn only_a_nodes_own_wording_is_a_refusal() {
        assert!(
            matches!(read("-MOVED 7 ::1:7001\r\n"), Some(Refusal::Moved(_, to)) if to == Address::new("::1", 7001))
        );
        assert!(
            matches!(read("-ASK 7 :7001\r\n"), Some(Refusal::Ask(to)) if to == Address::new("here", 7001))
        );
        for reply in [
            "-MOVED 8 a:1\r\n",
            "-MOVED to Paris\r\n",
            "-TRYAGAIN tomorrow\r\n",
            "+MOVED 7 a:1\r\n",
            "-ERR\r\n",
        ] {
            assert!(read(reply).is_none(), "{reply}");
        }
    }

    #[test]
    fn nodes_that_point_at_each_other_are_given_up_on() {
        let (began, timeout) = (Instant::now(), Duration::from_secs(1));
        let (mut attempts, mut now, mut count) = (Attempts::since(began), began, 0);
        while let Some(pause) = attempts.after(&read("-MOVED 7 a:1\r\n").unwrap(), now, timeout) {
            (now, count) = (now + pause, count + 1);
        }
        assert!((timeout..=timeout + LONGEST_BACKOFF).contains(&(now - began)));
        assert!(count < 100, "{count}");
    }
}
