use fastrand::Rng;
use slotwise_common::slot::Slot;

use super::*;
use crate::cluster::contact::Profile;

fn any_label(random: &mut Rng) -> Option<Label> {
    Label::parse(random.choice(["", "10.0.0.1", "::1", "12345678", "node-1.example"]).unwrap().as_bytes())
}

fn any_contact(random: &mut Rng) -> Contact {
    Contact { ip: any_label(random), port: random.u16(..), bus_port: random.u16(..) }
}

fn any_slots(random: &mut Rng) -> SlotSet {
    (0..random.usize(..20)).map(|_| Slot::from_low_bits(random.u64(..))).collect()
}

fn any_gossip(random: &mut Rng) -> Gossip {
    let rumors = (0..random.usize(..4)).map(|_| Rumor {
        id: NodeId::random(random),
        contact: any_contact(random),
        is_replica: random.bool(),
        liveness: random.choice([Liveness::Alive, Liveness::Suspected, Liveness::Failed]).unwrap(),
        ping_sent: Millis::from(random.u32(..)) * 1000,
        pong_received: Millis::from(random.u32(..)) * 1000,
    });
    let rumors = rumors.collect();
    let [hostname, zone, client_ipv4, client_ipv6] = [(); 4].map(|()| any_label(random));
    let extensions = Extensions {
        shard: Some(ShardId::random(random)),
        profile: Profile {
            hostname,
            zone,
            client_ipv4,
            client_ipv6,
            client_port: random.bool().then_some(7),
        },
        forgotten: (0..random.usize(..3)).map(|_| (NodeId::random(random), random.u64(..))).collect(),
    };
    Gossip { rumors, extensions: random.bool().then(|| Box::new(extensions)) }
}

fn any_message(random: &mut Rng) -> Message {
    let (id, epoch) = (NodeId::random(random), Epoch(random.u64(..)));
    Message {
        sender: NodeId::random(random),
        role: random.choice([Role::Primary, Role::Replica(None), Role::Replica(Some(id))]).unwrap(),
        contact: any_contact(random),
        current_epoch: Epoch(random.u64(..)),
        config_epoch: Epoch(random.u64(..)),
        slots: any_slots(random),
        replication_offset: random.u64(..),
        cluster_is_up: random.bool(),
        is_paused: random.bool(),
        never_fails_over: random.bool(),
        reads_extensions: true,
        body: match random.u8(..8) {
            0 if random.bool() => Body::PauseRequest,
            0 => Body::Fail(id),
            1 => Body::Update { owner: id, epoch, slots: any_slots(random) },
            2 => Body::VoteRequest { forced: random.bool() },
            3 => Body::Vote,
            4 => {
                let [channel, payload] = [(); 2].map(|()| vec![random.u8(..); random.usize(..12)]);
                Body::Publish(Publication { is_sharded: random.bool(), channel, payload })
            }
            _ => Body::Heartbeat(
                random.choice([Beat::Ping, Beat::Pong, Beat::Meet]).unwrap(),
                any_gossip(random),
            ),
        },
    }
}

#[test]
fn every_message_reads_back() {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        let message = any_message(&mut random);
        let frame = encode(&message);
        let prefix = Prefix::read(&frame).unwrap();
        assert!(prefix.is_understood() && prefix.len == frame.len());
        assert_eq!(decode(&frame), Ok(message));
    }
}

#[test]
fn a_frame_of_the_wrong_length_is_refused_and_no_damage_panics() {
    let mut random = Rng::with_seed(2);
    for _ in 0..3000 {
        let mut frame = encode(&any_message(&mut random));
        assert_eq!(decode(&frame[..random.usize(..frame.len())]), Err(Malformed::Length));
        assert_eq!(decode(&[&frame[..], b"\0"].concat()), Err(Malformed::Length));
        for _ in 0..3 {
            let position =
                if random.bool() { random.usize(..PREFIX_LEN) } else { random.usize(2128..frame.len()) };
            frame[position] = random.u8(..);
        }
        if let Ok(message) = decode(&frame) {
            assert!(decode(&encode(&message)).is_ok());
        }
    }
}

#[test]
fn an_unknown_extension_is_passed_over() {
    let mut random = Rng::with_seed(3);
    let profile = Profile { hostname: Label::parse(b"host"), ..Profile::default() };
    let extensions = Extensions { shard: Some(ShardId::random(&mut random)), profile, forgotten: Vec::new() };
    let with = |extensions| {
        Body::Heartbeat(Beat::Ping, Gossip { rumors: Vec::new(), extensions: Some(Box::new(extensions)) })
    };
    let mut frame = encode(&Message { body: with(extensions.clone()), ..any_message(&mut random) });
    frame[HEADER_LEN + 5] = 99;
    assert_eq!(decode(&frame).unwrap().body, with(Extensions { profile: Profile::default(), ..extensions }));
}

#[test]
fn the_prefix_says_what_to_read_skip_or_refuse() {
    let read = |len: u32, version: u16, kind: u16| {
        let mut frame = [&SIGNATURE[..], &len.to_be_bytes()].concat();
        put_u16s(&mut frame, [version, 0, kind, 0]);
        Prefix::read(&frame).map(Prefix::is_understood)
    };
    assert_eq!(read(2256, 1, kind::PING), Ok(true));
    assert_eq!(read(u32::MAX, 1, kind::PING), Err(Malformed::TooLong));
    assert_eq!(read(1 << 29, 1, kind::PUBLISH), Ok(true));
    assert_eq!(read(u32::MAX, 1, kind::PUBLISH), Err(Malformed::TooLong));
    assert_eq!(read(15, 1, kind::PING), Err(Malformed::Length));
    for (version, kind) in [(2, kind::PING), (1, 99), (1, LIGHT | 9)] {
        assert_eq!(read(u32::MAX, version, kind), Ok(false));
    }
    assert_eq!(Prefix::read(b"*1\r\n$4\r\nPING\r\n\r\n").err(), Some(Malformed::Signature));
}
