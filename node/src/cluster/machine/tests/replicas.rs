//! A node among peers that have replicas and hold elections.

use super::network::{NODE_TIMEOUT, START, config};
use super::slot;
use crate::cluster::contact::Contact;
use crate::cluster::id::{Epoch, NodeId};
use crate::cluster::machine::{Action, Machine};
use crate::cluster::message::{Beat, Body, Gossip, Liveness, Message, Role};
use crate::cluster::nodes_conf::{parse, render};
use crate::cluster::topology::Transfer;

/// `b` has the replicas `c` and `d`.
const FILE: &str = "\
A 10.0.0.1:7000@17000 myself,master - 0 0 1 connected 0 [0->-B] [1-<-B]
B 10.0.0.2:7000@17000 master - 0 0 2 connected 1
C 10.0.0.3:7000@17000 slave B 0 0 2 connected
D 10.0.0.4:7000@17000 slave B 0 0 2 connected
F 10.0.0.5:7000@17000 master - 0 0 3 connected 2
vars currentEpoch 3 lastVoteEpoch 0
";

fn id(letter: char) -> NodeId {
    NodeId::parse(&[letter as u8; 40]).unwrap()
}

fn load(file: &str) -> Machine {
    let text = "abcdf".chars().fold(file.to_owned(), |text, letter| {
        text.replace(letter.to_ascii_uppercase(), &id(letter).to_string())
    });
    let mut random = fastrand::Rng::with_seed(1);
    Machine::new(parse(&text, &mut random, START).unwrap(), config(), random, START)
}

/// From a member of `b`'s shard, which has slot 1.
fn message(sender: char, role: Role, [config_epoch, current_epoch]: [u64; 2], body: Body) -> Message {
    Message {
        sender: id(sender),
        role,
        contact: Contact::default(),
        current_epoch: Epoch(current_epoch),
        config_epoch: Epoch(config_epoch),
        slots: [slot(1)].into_iter().collect(),
        replication_offset: 1,
        cluster_is_up: true,
        is_paused: false,
        never_fails_over: false,
        reads_extensions: false,
        body,
    }
}

fn news(sender: char, role: Role, epoch: u64) -> Message {
    message(sender, role, [epoch; 2], Body::Heartbeat(Beat::Pong, Gossip::default()))
}

fn request(sender: char, epoch: u64, forced: bool) -> Message {
    message(sender, Role::Replica(Some(id('b'))), [2, epoch], Body::VoteRequest { forced })
}

/// Returns what the machine answers.
fn tell(machine: &mut Machine, message: Message) -> Vec<Body> {
    let link = machine.accept_link([10, 0, 0, 9].into(), [10, 0, 0, 1].into()).unwrap();
    machine.receive(link, &message);
    let actions = machine.take_actions().into_iter();
    actions
        .filter_map(|action| if let Action::Send(_, answer) = action { Some(answer.body) } else { None })
        .collect()
}

fn with_failed_primary() -> Machine {
    let mut machine = load(FILE);
    tell(&mut machine, Message { body: Body::Fail(id('b')), ..request('c', 3, false) });
    machine
}

#[test]
fn there_is_one_vote_in_an_epoch_even_across_a_restart() {
    let mut machine = with_failed_primary();
    machine.observe_epoch(Epoch(4));
    let before = machine.revision();
    assert_eq!(tell(&mut machine, request('c', 4, false)), [Body::Vote]);
    assert!(machine.revision() > before, "the vote would leave before it is saved");
    assert_eq!(tell(&mut machine, request('d', 4, false)), []);

    let mut restarted = load(&render(machine.topology()));
    assert_eq!(tell(&mut restarted, request('d', 4, false)), []);
    assert_eq!(tell(&mut restarted, request('d', 5, false)), [Body::Vote]);
}

#[test]
fn a_working_primary_is_replaced_only_by_a_manual_failover() {
    let mut machine = load(FILE);
    assert_eq!(tell(&mut machine, request('c', 4, false)), []);
    assert_eq!(tell(&mut machine, request('c', 4, true)), [Body::Vote]);
}

#[test]
fn there_is_no_vote_in_a_past_epoch_for_a_stranger_or_without_slots() {
    let mut machine = with_failed_primary();
    assert_eq!(tell(&mut machine, request('c', 2, false)), []);
    assert_eq!(tell(&mut machine, request('z', 4, false)), []);
    machine.flush_slots();
    assert_eq!(tell(&mut machine, request('c', 4, false)), []);
}

#[test]
fn a_candidate_with_slots_that_have_moved_on_is_corrected() {
    let mut machine = with_failed_primary();
    let outdated = Message { slots: [slot(1), slot(2)].into_iter().collect(), ..request('c', 4, false) };
    let update = Body::Update { owner: id('f'), epoch: Epoch(3), slots: [slot(2)].into_iter().collect() };
    assert_eq!(tell(&mut machine, outdated), [update]);
}

#[test]
fn slots_and_transfers_follow_a_failover_however_it_is_heard_of() {
    let promoted = news('c', Role::Primary, 4);
    let demoted = news('b', Role::Replica(Some(id('c'))), 4);
    let update = Body::Update { owner: id('c'), epoch: Epoch(4), slots: promoted.slots.clone() };
    let overtaken = news('c', Role::Replica(Some(id('b'))), 2);
    for first in [promoted.clone(), demoted, Message { body: update, ..request('d', 4, false) }] {
        let mut machine = load(FILE);
        for message in [first, overtaken.clone(), promoted.clone()] {
            tell(&mut machine, message);
            assert_eq!(machine.roster().owner(slot(1)).map(|owner| owner.id), Some(id('c')));
        }
        assert_eq!(machine.transfer(slot(0)), Some(Transfer::Migrating { to: id('c') }));
        assert_eq!(machine.transfer(slot(1)).map(Transfer::peer), Some(id('c')));
    }
}

#[test]
fn a_failed_primary_that_answers_stays_failed_while_its_replicas_may_be_electing() {
    let mut machine = with_failed_primary();
    for (time, expected) in [(NODE_TIMEOUT, Liveness::Failed), (3 * NODE_TIMEOUT, Liveness::Alive)] {
        machine.at(START + time).hear_answer(id('b'));
        assert_eq!(machine.roster().get(id('b')).unwrap().liveness, expected);
    }
}
