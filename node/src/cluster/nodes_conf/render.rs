//! Writes the lines of nodes.conf, which are also those of CLUSTER NODES.

use std::fmt::Write;

use crate::cluster::contact::Label;
use crate::cluster::member::Member;
use crate::cluster::message::Liveness;
use crate::cluster::topology::{Offer, Topology, Transfer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cluster) enum Audience {
    /// Gets the address for peers, and every detail.
    File,
    /// Gets the address for clients.
    Client,
}

pub(in crate::cluster) fn render(topology: &Topology) -> String {
    let mut text = String::new();
    for member in topology.roster.members() {
        render_member(&mut text, topology, member, Audience::File, member.pulse.outbound.is_some());
    }
    let _ = write!(text, "vars currentEpoch {} lastVoteEpoch {}", topology.current_epoch, topology.last_vote);
    // Valkey and Redis skip variables that they do not know.
    for Offer { name, target, shard, slots, .. } in &topology.offers {
        let _ = write!(text, " offer {name}:{target}:{shard}:{slots}");
    }
    text.push('\n');
    text
}

pub(in crate::cluster) fn render_member(
    text: &mut String,
    topology: &Topology,
    member: &Member,
    audience: Audience,
    is_linked: bool,
) {
    let roster = &topology.roster;
    let is_myself = member.id == roster.myself().id;
    let _ = write!(text, "{} ", member.id);
    render_address(text, member, audience);
    if audience == Audience::File {
        let _ = write!(text, ",tls-port=0,shard-id={}", roster.shard_of(member));
    }
    let flags = [
        (is_myself, "myself"),
        (member.is_primary(), "master"),
        (!member.is_primary(), "slave"),
        (member.liveness == Liveness::Suspected, "fail?"),
        (member.liveness == Liveness::Failed, "fail"),
        (member.contact.ip.is_none() && !is_myself, "noaddr"),
        (member.never_fails_over, "nofailover"),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(applies, flag)| applies.then_some(flag)).collect();
    let _ = write!(
        text,
        " {} {} {} {} {} {}",
        flags.join(","),
        member.primary().map_or("-".to_owned(), |primary| primary.to_string()),
        member.pulse.ping_sent.unwrap_or(0),
        member.pulse.pong_received,
        roster.epoch_of(member),
        if is_myself || is_linked { "connected" } else { "disconnected" },
    );
    for run in member.slots.runs() {
        let _ = write!(text, " {run}");
    }
    for (slot, transfer) in topology.transfers.iter().take_while(|_| is_myself) {
        let _ = match transfer {
            Transfer::Migrating { to } => write!(text, " [{slot}->-{to}]"),
            Transfer::Importing { from, .. } => write!(text, " [{slot}-<-{from}]"),
        };
    }
    text.push('\n');
}

fn render_address(text: &mut String, member: &Member, audience: Audience) {
    let profile = &member.profile;
    let hostname = profile.hostname.as_ref().map(Label::as_str);
    if audience == Audience::Client {
        let address = member.client_address();
        let _ = write!(text, "{}:{}@{}", address.host, address.port, member.contact.bus_port);
        text.extend(hostname.into_iter().flat_map(|hostname| [",", hostname]));
        return;
    }
    let _ = write!(text, "{},{}", member.contact, hostname.unwrap_or_default());
    for (name, label) in [
        ("availability-zone", &profile.zone),
        ("client-ipv4", &profile.client_ipv4),
        ("client-ipv6", &profile.client_ipv6),
    ] {
        text.extend(label.iter().flat_map(|label| [",", name, "=", label.as_str()]));
    }
    if let Some(port) = profile.client_port {
        let _ = write!(text, ",client-tcp-port={port}");
    }
}
