//! Redis Cluster's binary message format. Numbers are big-endian, and texts are padded with NULs.

use crate::cluster::contact::{Contact, Label};
use crate::cluster::id::{Epoch, ID_LEN, Millis, NodeId, ShardId};
use crate::cluster::message::{Beat, Body, Extensions, Gossip, Liveness, Message, Publication, Role, Rumor};
use slotwise_common::slot_set::SlotSet;

const SIGNATURE: [u8; 4] = *b"RCmb";
const VERSION: u16 = 1;
/// What every frame starts with, whichever header follows.
pub(super) const PREFIX_LEN: usize = 16;
const HEADER_LEN: usize = 2256;
/// Holds a rumor and a ban for each member of the largest cluster.
const MAX_MESSAGE_LEN: usize = 4 << 20;
const IP_LEN: usize = 46;
const RESERVED_LEN: usize = 30;
const EXTENSION_HEADER_LEN: usize = 8;
/// Marks a message type that comes with a short header. Peers send those only to nodes that ask for them.
const LIGHT: u16 = 0x8000;

/// Message types by number, under their names in CLUSTER INFO.
pub(super) const TYPE_NAMES: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

mod kind {
    pub(super) const PING: u16 = 0;
    pub(super) const PONG: u16 = 1;
    pub(super) const MEET: u16 = 2;
    pub(super) const FAIL: u16 = 3;
    pub(super) const PUBLISH: u16 = 4;
    pub(super) const VOTE_REQUEST: u16 = 5;
    pub(super) const VOTE: u16 = 6;
    pub(super) const UPDATE: u16 = 7;
    pub(super) const PAUSE_REQUEST: u16 = 8;
    pub(super) const PUBLISH_SHARD: u16 = 10;
}

mod node_flag {
    pub(super) const PRIMARY: u16 = 1;
    pub(super) const REPLICA: u16 = 1 << 1;
    pub(super) const SUSPECTED: u16 = 1 << 2;
    pub(super) const FAILED: u16 = 1 << 3;
    pub(super) const MYSELF: u16 = 1 << 4;
    pub(super) const NO_ADDRESS: u16 = 1 << 6;
    pub(super) const NO_FAILOVER: u16 = 1 << 9;
    pub(super) const READS_EXTENSIONS: u16 = 1 << 10;
}

mod message_flag {
    pub(super) const PAUSED: u8 = 1;
    pub(super) const FORCED: u8 = 1 << 1;
    /// Set even when there are none, to show that the sender reads them.
    pub(super) const EXTENSIONS: u8 = 1 << 2;
}

mod extension {
    pub(super) const HOSTNAME: u16 = 0;
    pub(super) const FORGOTTEN: u16 = 2;
    pub(super) const SHARD: u16 = 3;
    pub(super) const CLIENT_IPV4: u16 = 4;
    pub(super) const CLIENT_IPV6: u16 = 5;
    pub(super) const CLIENT_PORT: u16 = 6;
    pub(super) const ZONE: u16 = 8;
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Malformed {
    #[error("it does not speak the cluster bus protocol")]
    Signature,
    #[error("a message is too long")]
    TooLong,
    #[error("a message's length does not fit its content")]
    Length,
    #[error("a message has an invalid node id")]
    Id,
    #[error("a message is of an unknown type")]
    Type,
}

/// What the start of a frame tells.
#[derive(Clone, Copy, Debug)]
pub(super) struct Prefix {
    /// Of the whole frame.
    pub(super) len: usize,
    version: u16,
    kind: u16,
}

impl Prefix {
    pub(super) fn read(frame: &[u8]) -> Result<Self, Malformed> {
        let mut input = Input(frame);
        if *input.bytes()? != SIGNATURE {
            return Err(Malformed::Signature);
        }
        let (len, version, _port, kind) = (input.u32()? as usize, input.u16()?, input.u16()?, input.u16()?);
        match (Self { len, version, kind }) {
            _ if len < PREFIX_LEN => Err(Malformed::Length),
            prefix if prefix.is_understood() && len > prefix.max_len() => Err(Malformed::TooLong),
            prefix => Ok(prefix),
        }
    }

    /// Whether the frame is to be decoded. Any other is skipped, so that newer peers can add types.
    pub(super) fn is_understood(self) -> bool {
        self.version == VERSION && matches!(self.kind, kind::PING..=kind::PAUSE_REQUEST | kind::PUBLISH_SHARD)
    }

    fn max_len(self) -> usize {
        let is_publication = matches!(self.kind, kind::PUBLISH | kind::PUBLISH_SHARD);
        MAX_MESSAGE_LEN + flag_if(is_publication, Publication::MAX_LEN)
    }

    /// Whether it is longer than a stranger has reason to send.
    pub(super) fn is_bulky(self) -> bool {
        self.len > MAX_MESSAGE_LEN
    }

    /// The position of its type in `TYPE_NAMES`, or past the end.
    pub(super) fn type_index(self) -> usize {
        (self.kind & !LIGHT).into()
    }
}

pub(super) fn encode(message: &Message) -> Vec<u8> {
    let mut body = Vec::new();
    let (mut rumors, mut extensions) = (0, 0);
    let kind = match &message.body {
        Body::Heartbeat(beat, gossip) => {
            gossip.rumors.iter().for_each(|rumor| put_rumor(&mut body, rumor));
            rumors = gossip.rumors.len() as u16;
            extensions =
                gossip.extensions.as_ref().map_or(0, |extensions| put_extensions(&mut body, extensions));
            match beat {
                Beat::Ping => kind::PING,
                Beat::Pong => kind::PONG,
                Beat::Meet => kind::MEET,
            }
        }
        Body::Fail(id) => {
            put(&mut body, id);
            kind::FAIL
        }
        Body::Update { owner, epoch, slots } => {
            put(&mut body, epoch.0.to_be_bytes());
            put(&mut body, owner);
            put(&mut body, slots.to_bitmap());
            kind::UPDATE
        }
        Body::VoteRequest { .. } => kind::VOTE_REQUEST,
        Body::Vote => kind::VOTE,
        Body::PauseRequest => kind::PAUSE_REQUEST,
        Body::Publish(Publication { is_sharded, channel, payload }) => {
            put(&mut body, [channel, payload].map(|part| (part.len() as u32).to_be_bytes()).as_flattened());
            put(&mut body, channel);
            put(&mut body, payload);
            if *is_sharded { kind::PUBLISH_SHARD } else { kind::PUBLISH }
        }
    };
    let node_flags = node_flag::MYSELF
        | role_flag(message.role != Role::Primary)
        | flag_if(message.never_fails_over, node_flag::NO_FAILOVER)
        | flag_if(message.reads_extensions, node_flag::READS_EXTENSIONS);
    let message_flags = flag_if(message.reads_extensions || extensions > 0, message_flag::EXTENSIONS)
        | flag_if(message.is_paused, message_flag::PAUSED)
        | flag_if(matches!(message.body, Body::VoteRequest { forced: true }), message_flag::FORCED);

    let mut out = Vec::with_capacity(HEADER_LEN + body.len());
    put(&mut out, SIGNATURE);
    put(&mut out, ((HEADER_LEN + body.len()) as u32).to_be_bytes());
    put_u16s(&mut out, [VERSION, message.contact.port, kind, rumors]);
    for number in [message.current_epoch.0, message.config_epoch.0, message.replication_offset] {
        put(&mut out, number.to_be_bytes());
    }
    put(&mut out, message.sender);
    put(&mut out, message.slots.to_bitmap());
    match message.role {
        Role::Replica(Some(primary)) => put(&mut out, primary),
        _ => put(&mut out, [0; ID_LEN]),
    }
    put_ip(&mut out, &message.contact);
    put_u16s(&mut out, [extensions]);
    put(&mut out, [0; RESERVED_LEN]);
    // The first is the TLS port.
    put_u16s(&mut out, [0, message.contact.bus_port, node_flags]);
    put(&mut out, [u8::from(!message.cluster_is_up), message_flags, 0, 0]);
    put(&mut out, body);
    out
}

fn flag_if<T: Default>(condition: bool, flag: T) -> T {
    if condition { flag } else { T::default() }
}

fn role_flag(is_replica: bool) -> u16 {
    if is_replica { node_flag::REPLICA } else { node_flag::PRIMARY }
}

fn put(out: &mut Vec<u8>, bytes: impl AsRef<[u8]>) {
    out.extend_from_slice(bytes.as_ref());
}

fn put_u16s<const N: usize>(out: &mut Vec<u8>, numbers: [u16; N]) {
    put(out, numbers.map(u16::to_be_bytes).as_flattened());
}

fn put_ip(out: &mut Vec<u8>, contact: &Contact) {
    let end = out.len() + IP_LEN;
    if contact.host().len() < IP_LEN {
        put(out, contact.host());
    }
    out.resize(end, 0);
}

fn put_rumor(out: &mut Vec<u8>, rumor: &Rumor) {
    let flags = role_flag(rumor.is_replica)
        | flag_if(rumor.liveness == Liveness::Suspected, node_flag::SUSPECTED)
        | flag_if(rumor.liveness == Liveness::Failed, node_flag::FAILED)
        | flag_if(rumor.contact.ip.is_none(), node_flag::NO_ADDRESS);
    put(out, rumor.id);
    for instant in [rumor.ping_sent, rumor.pong_received] {
        put(out, ((instant / 1000) as u32).to_be_bytes());
    }
    put_ip(out, &rumor.contact);
    put_u16s(out, [rumor.contact.port, rumor.contact.bus_port, flags, 0, 0]);
}

/// Returns how many it has written.
fn put_extensions(out: &mut Vec<u8>, extensions: &Extensions) -> u16 {
    let mut count = 0;
    let mut add = |kind, parts: &[&[u8]]| {
        let len =
            EXTENSION_HEADER_LEN + parts.iter().map(|part| part.len()).sum::<usize>().next_multiple_of(8);
        let end = out.len() + len;
        put(out, (len as u32).to_be_bytes());
        put_u16s(out, [kind, 0]);
        parts.iter().for_each(|part| put(out, part));
        out.resize(end, 0);
        count += 1;
    };
    let profile = &extensions.profile;
    for (kind, label) in [
        (extension::HOSTNAME, &profile.hostname),
        (extension::CLIENT_IPV4, &profile.client_ipv4),
        (extension::CLIENT_IPV6, &profile.client_ipv6),
        (extension::ZONE, &profile.zone),
    ] {
        label.iter().for_each(|label| add(kind, &[label.as_str().as_bytes(), b"\0"]));
    }
    profile.client_port.iter().for_each(|port| add(extension::CLIENT_PORT, &[&port.to_be_bytes()]));
    extensions.shard.iter().for_each(|shard| add(extension::SHARD, &[shard.as_ref()]));
    for (id, seconds) in &extensions.forgotten {
        add(extension::FORGOTTEN, &[id.as_ref(), &seconds.to_be_bytes()]);
    }
    count
}

/// Reads one whole frame whose prefix is understood.
pub(super) fn decode(frame: &[u8]) -> Result<Message, Malformed> {
    let mut input = Input(frame);
    let _signature_and_length = input.bytes::<8>()?;
    let [_version, port, kind, rumors] = input.u16s()?;
    let (current_epoch, config_epoch) = (Epoch(input.u64()?), Epoch(input.u64()?));
    let replication_offset = input.u64()?;
    let sender = input.node_id()?.ok_or(Malformed::Id)?;
    let slots = SlotSet::from_bitmap(input.bytes()?);
    let primary = input.node_id()?;
    let ip = label(input.bytes::<IP_LEN>()?);
    let extensions = input.u16()?;
    let _reserved = input.bytes::<RESERVED_LEN>()?;
    let [_tls_port, bus_port, node_flags] = input.u16s()?;
    let [state, message_flags, _, _] = *input.bytes()?;
    let has_extensions = message_flags & message_flag::EXTENSIONS != 0;

    let mut gossip = || input.gossip(rumors, flag_if(has_extensions, extensions));
    let body = match kind {
        kind::PING => Body::Heartbeat(Beat::Ping, gossip()?),
        kind::PONG => Body::Heartbeat(Beat::Pong, gossip()?),
        kind::MEET => Body::Heartbeat(Beat::Meet, gossip()?),
        kind::FAIL => Body::Fail(input.node_id()?.ok_or(Malformed::Id)?),
        kind::VOTE_REQUEST => Body::VoteRequest { forced: message_flags & message_flag::FORCED != 0 },
        kind::VOTE => Body::Vote,
        kind::PAUSE_REQUEST => Body::PauseRequest,
        kind::UPDATE => Body::Update {
            epoch: Epoch(input.u64()?),
            owner: input.node_id()?.ok_or(Malformed::Id)?,
            slots: SlotSet::from_bitmap(input.bytes()?),
        },
        kind::PUBLISH | kind::PUBLISH_SHARD => {
            let (channel_len, payload_len) = (input.u32()? as usize, input.u32()? as usize);
            let (channel, payload) = (input.slice(channel_len)?.to_vec(), input.slice(payload_len)?.to_vec());
            Body::Publish(Publication { is_sharded: kind == kind::PUBLISH_SHARD, channel, payload })
        }
        _ => return Err(Malformed::Type),
    };
    if !input.0.is_empty() {
        return Err(Malformed::Length);
    }
    // The message's flag does not tell: Redis 7.0 sets it for its host name, and logs any other extension.
    let names_its_shard =
        matches!(&body, Body::Heartbeat(_, Gossip { extensions: Some(found), .. }) if found.shard.is_some());
    let reads_extensions = names_its_shard || node_flags & node_flag::READS_EXTENSIONS != 0;
    let is_replica = primary.is_some() || node_flags & node_flag::REPLICA != 0;
    Ok(Message {
        sender,
        role: if is_replica { Role::Replica(primary) } else { Role::Primary },
        contact: Contact { ip, port, bus_port },
        current_epoch,
        config_epoch,
        slots,
        replication_offset,
        cluster_is_up: state == 0,
        is_paused: message_flags & message_flag::PAUSED != 0,
        never_fails_over: node_flags & node_flag::NO_FAILOVER != 0,
        reads_extensions,
        body,
    })
}

fn label(padded: &[u8]) -> Option<Label> {
    Label::parse(padded.split(|&byte| byte == 0).next()?)
}

/// The unread rest of a frame.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn bytes<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Malformed::Length)?;
        self.0 = rest;
        Ok(bytes)
    }

    fn slice(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed::Length)
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        self.bytes().copied().map(u16::from_be_bytes)
    }

    fn u16s<const N: usize>(&mut self) -> Result<[u16; N], Malformed> {
        let mut numbers = [0; N];
        for number in &mut numbers {
            *number = self.u16()?;
        }
        Ok(numbers)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.bytes().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.bytes().copied().map(u64::from_be_bytes)
    }

    fn node_id(&mut self) -> Result<Option<NodeId>, Malformed> {
        Ok(NodeId::parse(self.bytes::<ID_LEN>()?))
    }

    fn gossip(&mut self, rumors: u16, extensions: u16) -> Result<Gossip, Malformed> {
        let mut gossip = Gossip::default();
        for _ in 0..rumors {
            gossip.rumors.extend(self.rumor()?);
        }
        for _ in 0..extensions {
            self.extension(gossip.extensions.get_or_insert_default())?;
        }
        Ok(gossip)
    }

    /// One about an invalid id is left out; the rest of the message is still good.
    fn rumor(&mut self) -> Result<Option<Rumor>, Malformed> {
        let id = self.node_id()?;
        let [ping_sent, pong_received] =
            [self.u32()?, self.u32()?].map(|seconds| Millis::from(seconds) * 1000);
        let ip = label(self.bytes::<IP_LEN>()?);
        let [port, bus_port, flags, _tls_port, _reserved] = self.u16s()?;
        let has = |flag| flags & flag != 0;
        let liveness = match (has(node_flag::FAILED), has(node_flag::SUSPECTED)) {
            (true, _) => Liveness::Failed,
            (false, true) => Liveness::Suspected,
            (false, false) => Liveness::Alive,
        };
        let contact = Contact { ip: ip.filter(|_| !has(node_flag::NO_ADDRESS)), port, bus_port };
        Ok(id.map(|id| Rumor {
            id,
            contact,
            is_replica: has(node_flag::REPLICA),
            liveness,
            ping_sent,
            pong_received,
        }))
    }

    fn extension(&mut self, found: &mut Extensions) -> Result<(), Malformed> {
        let len = (self.u32()? as usize).checked_sub(EXTENSION_HEADER_LEN).ok_or(Malformed::Length)?;
        let [kind, _reserved] = self.u16s()?;
        let mut content = Input(self.slice(len)?);
        match kind {
            extension::HOSTNAME => found.profile.hostname = label(content.0),
            extension::CLIENT_IPV4 => found.profile.client_ipv4 = label(content.0),
            extension::CLIENT_IPV6 => found.profile.client_ipv6 = label(content.0),
            extension::ZONE => found.profile.zone = label(content.0),
            extension::CLIENT_PORT => {
                found.profile.client_port = Some(content.u16()?).filter(|port| *port != 0)
            }
            extension::SHARD => found.shard = ShardId::parse(content.bytes::<ID_LEN>()?),
            extension::FORGOTTEN => found.forgotten.extend(content.node_id()?.zip(Some(content.u64()?))),
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
