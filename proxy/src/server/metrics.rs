//! The proxy's `/metrics` page.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::metrics::Exposition;
use slotwise_common::metrics::Kind::{Counter, Gauge};
use slotwise_common::slot::Slot;

use crate::shared::Shared;
use crate::stats::{Failure, REDIRECT_KINDS};

pub(super) fn render(shared: &Shared) -> String {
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
