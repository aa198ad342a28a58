//! The participants of one attempt at a transaction: finding them, locking them, and giving them work.

mod commit;

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use hashbrown::HashMap;
use slotwise_common::resp::{Element, Protocol};
use slotwise_common::slot::Slot;

use super::link::{Destination, Link};
use super::participant::{FULL, Wishes};
use super::placement::{Hints, Home, Statuses};
use super::runner::{Operand, Runner};
use super::setback::Setback;
use crate::cluster::NodeId;
use crate::request::routing::Step;
use crate::spanning::{Item, ItemKind, write_slots};
use crate::store::DbIndex;

/// What a transaction has to lock.
#[derive(Default)]
pub(super) struct Needs {
    pub(super) slots: BTreeSet<Slot>,
    /// Every slot, on every node that has any.
    pub(super) is_all: bool,
    pub(super) wishes: Wishes,
}

struct Member {
    link: Link,
    slots: Vec<Slot>,
    /// Items that have yet to be posted.
    items: Vec<u8>,
    /// How many replies its agenda will give.
    replies: usize,
}

pub(super) struct Crew<'a> {
    pub(super) runner: &'a mut Runner,
    hints: &'a mut Hints,
    /// In the order of their ids. The last one decides.
    members: Vec<Member>,
    homes: BTreeMap<Slot, Home>,
    /// Of the keys in half-moved slots, those that have been looked for, with the member that has them.
    found: HashMap<(DbIndex, Vec<u8>), usize>,
    /// Until then, each member's LOCK waits among its unsent messages.
    is_locked: bool,
    has_writes: bool,
    pub(super) is_out_of_memory: bool,
}

impl<'a> Crew<'a> {
    /// Locks nothing yet.
    pub(super) async fn assemble(
        runner: &'a mut Runner,
        needs: &Needs,
        protocol: Protocol,
        hints: &'a mut Hints,
    ) -> Result<Self, Setback> {
        let (mut homes, mut shares) = (BTreeMap::new(), BTreeMap::<NodeId, Vec<Slot>>::new());
        let destinations: Vec<_> = {
            let machine = runner.node.cluster.glance();
            let home = |slot: Slot| hints.get(&slot).copied().or_else(|| Home::known_to(&machine, slot));
            for &slot in &needs.slots {
                homes.insert(
                    slot,
                    home(slot).ok_or_else(|| Setback::Passing(format!("no node serves slot {slot}")))?,
                );
            }
            homes.extend(
                Slot::all().take_while(|_| needs.is_all).filter_map(|slot| Some((slot, home(slot)?))),
            );
            homes.iter().for_each(|(slot, home)| {
                home.nodes().for_each(|node| shares.entry(node).or_default().push(*slot))
            });
            let destination = |node: &NodeId| {
                Destination::of(
                    &machine,
                    machine.roster().get(*node).ok_or_else(|| Setback::passing("a node is not known yet"))?,
                )
            };
            shares.keys().map(destination).collect::<Result<_, _>>()?
        };
        let is_plain = !needs.is_all && homes.values().all(|home| home.target.is_none());
        let wishes = if is_plain { needs.wishes | Wishes::PLAIN } else { needs.wishes };
        let mut members = Vec::new();
        for (destination, slots) in destinations.into_iter().zip(shares.into_values()) {
            let (mut link, slots) = (
                Link::open(runner.node, runner.stats, destination).await?,
                if needs.is_all { Slot::all().collect() } else { slots },
            );
            link.post(&[
                b"LOCK",
                &[wishes.bits()][..],
                protocol.number().to_string().as_bytes(),
                &write_slots(&slots),
            ]);
            members.push(Member { link, slots, items: Vec::new(), replies: 0 });
        }
        Ok(Self {
            runner,
            hints,
            members,
            homes,
            found: HashMap::new(),
            is_locked: false,
            has_writes: false,
            is_out_of_memory: false,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.members.len()
    }

    pub(super) fn covers(&self, slot: Slot) -> bool {
        self.homes.contains_key(&slot)
    }

    pub(super) fn covers_all(&self) -> bool {
        self.members.first().is_some_and(|member| member.slots.len() == Slot::COUNT)
    }

    /// Whether where the keys are is only known once the slots are locked.
    pub(super) fn is_unsure(&self) -> bool {
        self.covers_all() || self.homes.values().any(|home| home.target.is_some())
    }

    pub(super) async fn lock(&mut self) -> Result<(), Setback> {
        if self.is_locked {
            return Ok(());
        }
        let mut said = Vec::new();
        for index in 0..self.members.len() {
            let replies = self.exchange(index).await?;
            let text = String::from_utf8_lossy(
                replies.first().and_then(|reply| Element::text_of(reply)).unwrap_or_default(),
            );
            self.is_out_of_memory |= text.starts_with(FULL);
            said.push(Statuses::parse(&text));
        }
        self.is_locked = true;
        let mut is_misplaced = false;
        for (slot, home) in &mut self.homes {
            let lockers =
                self.members.iter().zip(&said).filter(|(member, _)| member.slots.binary_search(slot).is_ok());
            match Home::settle(*slot, lockers.map(|(member, statuses)| (member.link.party.node, statuses))) {
                Ok(settled) => *home = settled,
                Err(guess) => {
                    self.hints.remove(slot);
                    self.hints.extend(guess.map(|guess| (*slot, guess)));
                    is_misplaced = true;
                }
            }
        }
        if is_misplaced { Err(Setback::Misplaced(String::new())) } else { Ok(()) }
    }

    /// Sends a member what has been posted, and learns from a refusal where its slots are.
    async fn exchange(&mut self, index: usize) -> Result<Vec<Vec<u8>>, Setback> {
        let Member { link, slots, .. } = &mut self.members[index];
        link.exchange().await.inspect_err(|setback| {
            if let Setback::Misplaced(text) = setback {
                let statuses = Statuses::parse(text);
                let guess = |slot: &Slot| {
                    Some((*slot, Home::settle(*slot, [(link.party.node, &statuses)].into_iter()).err()??))
                };
                self.hints.extend(slots.iter().filter_map(guess));
            }
        })
    }

    fn index_of(&self, node: NodeId) -> usize {
        self.members.partition_point(|member| member.link.party.node < node)
    }

    /// The member that has each key, or is to create it.
    pub(super) async fn locate(&mut self, operands: &[Operand<'_>]) -> Result<Vec<usize>, Setback> {
        let home = |crew: &Self, operand: &Operand| {
            crew.homes
                .get(&Slot::of_key(operand.key))
                .copied()
                .ok_or_else(|| Setback::passing("no node serves one of its slots"))
        };
        let (mut questions, mut asked) = (Vec::new(), Vec::new());
        for operand in operands {
            if let Home { owner, target: Some(target) } = home(self, operand)?
                && !self.found.contains_key(&(operand.db, operand.key.to_vec()))
            {
                questions.push((
                    self.index_of(owner),
                    vec![b"HAS".to_vec(), operand.db.to_string().into(), operand.key.to_vec()],
                ));
                asked.push((operand, owner, target));
            }
        }
        for ((operand, owner, target), reply) in asked.into_iter().zip(self.ask_all(questions).await?) {
            self.found.insert(
                (operand.db, operand.key.to_vec()),
                self.index_of(if reply == b":1\r\n" { owner } else { target }),
            );
        }
        let member = |operand: &Operand| match home(self, operand)? {
            Home { owner, target: None } => Ok(self.index_of(owner)),
            _ => self.found.get(&(operand.db, operand.key.to_vec())).copied().ok_or_else(Setback::malformed),
        };
        operands.iter().map(member).collect()
    }

    /// A shard channel stays with the owner of a half-moved slot.
    pub(super) fn owner_of(&self, slot: Slot) -> Result<usize, Setback> {
        self.homes.get(&slot).map(|home| self.index_of(home.owner)).ok_or_else(Setback::malformed)
    }

    /// Queues a message behind the items so far.
    pub(super) fn post(&mut self, member: usize, words: &[impl AsRef<[u8]>]) -> usize {
        let Member { link, items, .. } = &mut self.members[member];
        if !items.is_empty() {
            link.post(&[b"ADD", &std::mem::take(items)[..]]);
        }
        link.post(words)
    }

    /// Sends each member its questions, once all are locked, and gives the replies in the same order.
    pub(super) async fn ask_all(
        &mut self,
        questions: Vec<(usize, Vec<Vec<u8>>)>,
    ) -> Result<Vec<Vec<u8>>, Setback> {
        if questions.is_empty() {
            return Ok(Vec::new());
        }
        self.lock().await?;
        let places: Vec<_> =
            questions.into_iter().map(|(member, words)| (member, self.post(member, &words))).collect();
        let mut replies = self.exchange_all(self.members.len()).await?;
        Ok(places.into_iter().map(|(member, place)| std::mem::take(&mut replies[member][place])).collect())
    }

    async fn exchange_all(&mut self, count: usize) -> Result<Vec<Vec<Vec<u8>>>, Setback> {
        join_all(self.members[..count].iter_mut().map(|member| member.link.exchange()))
            .await
            .into_iter()
            .collect()
    }

    /// Has a member rehearse a command, and gives its reply.
    pub(super) async fn attempt(
        &mut self,
        member: usize,
        step: Step<'_>,
        protocol: Protocol,
    ) -> Result<Vec<u8>, Setback> {
        self.has_writes |= step.may_write();
        let heading = [b"TRY".to_vec(), step.db.to_string().into(), protocol.number().to_string().into()];
        let words = heading.into_iter().chain(step.request.iter().map(|word| word.to_vec())).collect();
        let reply = self.ask_all(vec![(member, words)]).await?.pop().unwrap_or_default();
        Element::text_of(&reply).map(<[u8]>::to_vec).ok_or_else(Setback::malformed)
    }

    /// Puts a command on a member's agenda, and gives its place among that member's replies.
    pub(super) fn defer(&mut self, member: usize, step: Step) -> usize {
        self.has_writes |= step.may_write();
        Item::new(ItemKind::Run, step.db, step.request).write(&mut self.members[member].items);
        self.members[member].replies += 1;
        self.members[member].replies - 1
    }

    /// For an effect or an event.
    pub(super) fn add(&mut self, member: usize, item: &Item) {
        self.has_writes |= item.kind == ItemKind::Apply;
        item.write(&mut self.members[member].items);
    }
}
