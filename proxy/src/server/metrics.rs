//! The proxy's `/metrics` page.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::metrics::Kind::{Counter, Gauge};
use slotwise_common::metrics::{Exposition, Subject};
use slotwise_common::slot::Slot;

use crate::shared::Shared;
use crate::stats::{Failure, REDIRECT_KINDS};

impl Subject for &'static Shared {
    fn metrics(self) -> String {
        render(self)
    }

    /// A proxy with one shard out of reach still serves the others, and no other proxy would do better.
    fn obstacle(self) -> Option<&'static str> {
        let topology = self.atlas.load();
        if self.is_draining.load(Relaxed) {
            Some("the proxy is stopping")
        } else if Slot::all().any(|slot| topology.owner(slot).is_none()) {
            Some("some slots have no known owner")
        } else {
            (!topology.members.iter().any(|member| member.is_healthy)).then_some("no node can be reached")
        }
    }
}

fn render(shared: &Shared) -> String {
    let (stats, topology) = (&shared.stats, shared.atlas.load());
    let mut page = Exposition::new("slotwise_proxy");

    page.labelled("commands_total", Counter, "Commands received.", "command", stats.commands());
    let latencies = stats.workers().iter().map(|stats| &stats.latency);
    page.histogram(
        "request_duration_seconds",
        "Time from reading a request to having its reply from the nodes.",
        latencies,
    );
    let redirects = REDIRECT_KINDS
        .iter()
        .enumerate()
        .map(|(index, kind)| (kind, stats.total(|stats| &stats.redirects[index])));
    page.labelled(
        "redirects_total",
        Counter,
        "Refusals by nodes that were hidden from clients.",
        "kind",
        redirects,
    );
    let failures = Failure::NAMES
        .iter()
        .enumerate()
        .map(|(index, cause)| (cause, stats.total(|stats| &stats.failures[index])));
    page.labelled(
        "failures_total",
        Counter,
        "Requests that the proxy had to answer with an error.",
        "cause",
        failures,
    );

    page.single(
        "retries_total",
        Counter,
        "Attempts that came back without having run.",
        stats.total(|stats| &stats.retries),
    );
    page.histogram(
        "retried_request_duration_seconds",
        "The same time, for the requests that took more than one attempt.",
        stats.workers().iter().map(|stats| &stats.retried_latency),
    );
    page.single(
        "node_errors_total",
        Counter,
        "Nodes' error replies that were passed on to clients.",
        stats.total(|stats| &stats.node_errors),
    );
    page.single(
        "access_denials_total",
        Counter,
        "Wrong passwords, and requests beyond a user's permissions.",
        shared.users.denials(),
    );
    let refreshes =
        ["success", "failed"].into_iter().zip(shared.atlas.refreshes.iter().map(|count| count.get()));
    page.labelled("topology_refreshes_total", Counter, "Looks at the cluster.", "outcome", refreshes);
    page.single("memory_used_bytes", Gauge, "Memory allocated.", slotwise_common::allocator::used_bytes());

    page.single("connections", Gauge, "Clients connected.", shared.connected_clients.load(Relaxed));
    page.single(
        "connections_total",
        Counter,
        "Clients accepted.",
        stats.total(|stats| &stats.connections_accepted),
    );
    page.single(
        "backend_connections",
        Gauge,
        "Shared connections to nodes.",
        stats.total(|stats| &stats.backend_connections),
    );
    let nodes =
        topology.members.iter().map(|member| (member.address.to_string(), u8::from(member.is_healthy)));
    page.labelled("backend_up", Gauge, "Whether a node of the cluster can be reached.", "node", nodes);

    let unassigned = Slot::all().filter(|slot| topology.owner(*slot).is_none()).count();
    let migrating = Slot::all().filter(|slot| topology.route(Some(*slot)).is_moving()).count();
    let slots = [
        ("owned", Slot::COUNT.saturating_sub(unassigned + migrating)),
        ("migrating", migrating),
        ("unassigned", unassigned),
    ];
    page.labelled("slots", Gauge, "Slots by their state as the proxy knows it.", "state", slots);
    page.finish()
}
