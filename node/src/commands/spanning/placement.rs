//! Which nodes have a transaction's slots: as far as the coordinator knows, and as the nodes say once they are locked.

use std::collections::BTreeMap;
use std::fmt::Write;

use hashbrown::HashMap;
use slotwise_common::slot::Slot;

use crate::cluster::{Machine, NodeId};
use crate::store::Serving;

/// A node's part in a slot. It names the target of one that is migrating, and otherwise the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Role {
    Migrating = b'm',
    Importing = b'i',
    Absent = b'a',
}

impl Role {
    /// `None` for a slot that is simply the node's own.
    pub(super) fn of(serving: &Serving) -> Option<Self> {
        match serving {
            Serving::Owned => None,
            Serving::Migrating { .. } => Some(Self::Migrating),
            Serving::Importing { .. } => Some(Self::Importing),
            _ => Some(Self::Absent),
        }
    }
}

/// What a node says about those of the locked slots that are not simply its own: `slot:role:node`, with spaces between.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Statuses(HashMap<Slot, (Role, Option<NodeId>)>);

impl Statuses {
    /// Where `all` slots are locked, the many that are elsewhere go without their owners.
    pub(super) fn describe(roles: &[(Slot, Role)], machine: &Machine, is_all: bool) -> String {
        let mut text = String::new();
        for &(slot, role) in roles {
            let node = match role {
                Role::Migrating => machine.receiver_of(slot),
                Role::Absent if is_all => None,
                _ => machine.roster().owner(slot).map(|owner| owner.id),
            };
            let _ = write!(
                text,
                "{slot}:{}:{} ",
                role as u8 as char,
                node.map(|node| node.to_string()).unwrap_or_default()
            );
        }
        text
    }

    pub(super) fn parse(text: &str) -> Self {
        let status = |word: &str| {
            let (slot, rest) = word.split_once(':')?;
            let (letter, node) = rest.split_once(':')?;
            let role = [Role::Migrating, Role::Importing, Role::Absent]
                .into_iter()
                .find(|role| letter.as_bytes() == [*role as u8])?;
            Some((Slot::new(slot.parse::<u16>().ok()?)?, (role, node.parse().ok())))
        };
        Self(text.split(' ').filter_map(status).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Home {
    pub(super) owner: NodeId,
    /// It has those of the slot's keys that the owner has not.
    pub(super) target: Option<NodeId>,
}

impl Home {
    pub(super) fn nodes(self) -> impl Iterator<Item = NodeId> {
        [self.owner].into_iter().chain(self.target)
    }

    pub(super) fn known_to(machine: &Machine, slot: Slot) -> Option<Self> {
        let owner = machine.roster().owner(slot)?.id;
        Some(Self { owner, target: machine.receiver_of(slot).filter(|target| *target != owner) })
    }

    /// Where a slot is, given what each node that has locked it says. `Err` is a better guess, if there is one.
    pub(super) fn settle<'a>(
        slot: Slot,
        nodes: impl Iterator<Item = (NodeId, &'a Statuses)>,
    ) -> Result<Self, Option<Self>> {
        let said: Vec<_> = nodes.map(|(node, statuses)| (node, statuses.0.get(&slot).copied())).collect();
        let mut sources = said.iter().filter_map(|(node, status)| {
            Some((*node, status.filter(|(role, _)| *role == Role::Migrating)?.1))
        });
        let mut owners = said.iter().filter(|(_, status)| status.is_none()).map(|(node, _)| *node);
        match (sources.next(), sources.next()) {
            (Some((owner, target)), None) => {
                // A target that has already been given the slot takes it for simply its own.
                let is_target = |(node, status): &(NodeId, Option<(Role, _)>)| {
                    Some(*node) == target && status.is_none_or(|(role, _)| role == Role::Importing)
                };
                let home = Self { owner, target };
                if said.iter().any(is_target) && owners.all(|node| Some(node) == target) {
                    Ok(home)
                } else {
                    Err(Some(home))
                }
            }
            (None, _) => match (owners.next(), owners.next()) {
                (Some(owner), None) => Ok(Self { owner, target: None }),
                (Some(_), _) => Err(None),
                (None, _) => Err(said
                    .iter()
                    .find_map(|(_, status)| status.and_then(|(_, owner)| owner))
                    .map(|owner| Self { owner, target: None })),
            },
            _ => Err(None),
        }
    }
}

/// What nodes have said in earlier attempts.
pub(super) type Hints = BTreeMap<Slot, Home>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_settled_only_when_every_node_that_may_have_its_keys_is_locked() {
        let [one, two] = ["a", "b"].map(|letter| letter.repeat(40).parse::<NodeId>().unwrap());
        let settle = |said: &[(NodeId, String)]| {
            let said: Vec<_> = said.iter().map(|(node, text)| (*node, Statuses::parse(text))).collect();
            Home::settle(Slot::default(), said.iter().map(|(node, statuses)| (*node, statuses)))
        };
        let (whole, half) = (Home { owner: one, target: None }, Home { owner: one, target: Some(two) });
        let (owns, migrates, imports, points) =
            (String::new, || format!("0:m:{two}"), || format!("0:i:{one}"), || format!("0:a:{one}"));
        assert_eq!(settle(&[(one, owns())]), Ok(whole));
        assert_eq!(settle(&[(one, owns()), (two, imports())]), Ok(whole));
        assert_eq!(settle(&[(one, migrates()), (two, imports())]), Ok(half));
        assert_eq!(settle(&[(one, migrates()), (two, owns())]), Ok(half));
        assert_eq!(settle(&[(one, migrates())]), Err(Some(half)));
        assert_eq!(settle(&[(one, migrates()), (two, points())]), Err(Some(half)));
        assert_eq!(settle(&[(two, imports())]), Err(Some(whole)));
        assert_eq!(settle(&[(two, points())]), Err(Some(whole)));
        assert_eq!(settle(&[(one, owns()), (two, owns())]), Err(None));
    }
}
