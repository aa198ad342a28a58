//! Which slots go where. Nothing here talks to a node.

use std::cmp::Reverse;

use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::options::Measure;

/// Shares of keys that are off by less are left alone, since keys come and go.
const KEY_TOLERANCE: f64 = 0.02;
/// A slot with this many times its node's average is moved before its neighbours.
const HEAVY: u64 = 4;

/// Nodes are named by their ids.
pub(super) enum Goal {
    Give(SlotSet, String),
    /// With the weights that are not 1.
    Balance(Measure, Vec<(String, f64)>),
    Drain(Vec<String>),
}

#[derive(Clone, Debug)]
pub(super) struct Shard {
    pub(super) id: String,
    pub(super) slots: SlotSet,
}

/// Between two shards, by their places.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Move {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) slots: SlotSet,
}

impl Goal {
    /// `keys` has an entry for each slot, and is only looked at to balance by keys.
    pub(super) fn plan(&self, shards: &[Shard], keys: &[u64]) -> Result<Vec<Move>, &'static str> {
        let mut moves = Moves::default();
        match self {
            Self::Give(slots, target) => {
                let to = shards
                    .iter()
                    .position(|shard| shard.id == *target)
                    .ok_or("the target is not a primary any more")?;
                for slot in slots.iter() {
                    let from = shards.iter().position(|shard| shard.slots.contains(slot));
                    moves.add(
                        from.ok_or("some of the slots have no working owner; try slotwise cluster fix")?,
                        to,
                        slot,
                    );
                }
            }
            Self::Balance(measure, given) => {
                let weight = |shard: &Shard| {
                    given.iter().rfind(|(id, _)| *id == shard.id).map_or(1.0, |(_, weight)| *weight)
                };
                let weights: Vec<_> = shards.iter().map(weight).collect();
                if weights.iter().all(|weight| *weight == 0.0) {
                    return Err("some primary needs a weight above 0");
                }
                match measure {
                    Measure::Slots => moves.reach(shards, &quotas(shards, &weights)),
                    Measure::Keys => moves.even_out_keys(shards, &weights, keys),
                }
            }
            Self::Drain(leaving) => moves.reach(shards, &quotas_without(shards, leaving)?),
        }
        Ok(moves.0)
    }
}

fn shares(total: f64, weights: &[f64]) -> Vec<f64> {
    let sum: f64 = weights.iter().sum();
    weights.iter().map(|weight| total * weight / sum).collect()
}

/// Shares are rounded up for those who have the extra slot already.
fn quotas(shards: &[Shard], weights: &[f64]) -> Vec<usize> {
    let total: usize = shards.iter().map(|shard| shard.slots.len()).sum();
    let shares = shares(total as f64, weights);
    let mut quotas: Vec<_> = shares.iter().map(|share| *share as usize).collect();
    let mut order: Vec<_> = (0..shards.len()).filter(|place| weights[*place] > 0.0).collect();
    order.sort_by_key(|place| (shares[*place].fract() == 0.0, shards[*place].slots.len() <= quotas[*place]));
    let spare = total.saturating_sub(quotas.iter().sum());
    order.iter().cycle().take(spare).for_each(|place| quotas[*place] += 1);
    quotas
}

/// The leavers' slots go to those who have the fewest, and no others move.
fn quotas_without(shards: &[Shard], leaving: &[String]) -> Result<Vec<usize>, &'static str> {
    let stays = |place: &usize| !leaving.contains(&shards[*place].id);
    let mut quotas: Vec<_> =
        (0..shards.len()).map(|place| if stays(&place) { shards[place].slots.len() } else { 0 }).collect();
    for _ in quotas.iter().sum()..shards.iter().map(|shard| shard.slots.len()).sum::<usize>() {
        let poorest = (0..shards.len()).filter(stays).min_by_key(|place| quotas[*place]);
        quotas[poorest.ok_or("no other primary is left to take the slots")?] += 1;
    }
    Ok(quotas)
}

#[derive(Default)]
struct Moves(Vec<Move>);

impl Moves {
    fn add(&mut self, from: usize, to: usize, slot: Slot) {
        match self.0.iter_mut().rfind(|known| (known.from, known.to) == (from, to)) {
            _ if from == to => {}
            Some(known) => _ = known.slots.insert(slot),
            None => self.0.push(Move { from, to, slots: [slot].into_iter().collect() }),
        }
    }

    fn reach(&mut self, shards: &[Shard], quotas: &[usize]) {
        let places = || shards.iter().zip(quotas).enumerate();
        let surplus = places()
            .flat_map(|(from, (shard, quota))| shard.slots.iter().skip(*quota).map(move |slot| (from, slot)));
        let deficit = places().flat_map(|(to, (shard, quota))| (shard.slots.len()..*quota).map(move |_| to));
        surplus.zip(deficit).for_each(|((from, slot), to)| self.add(from, to, slot));
    }

    /// Heavy slots go first, for few moves, and the others in runs.
    fn even_out_keys(&mut self, shards: &[Shard], weights: &[f64], keys: &[u64]) {
        let loads: Vec<u64> =
            shards.iter().map(|shard| shard.slots.iter().map(|slot| keys[slot.index()]).sum()).collect();
        let shares = shares(loads.iter().sum::<u64>() as f64, weights);
        let mut excess: Vec<_> =
            loads.iter().zip(&shares).map(|(load, share)| *load as f64 - share).collect();
        let is_even = excess.iter().zip(&shares).all(|(excess, share)| excess.abs() <= share * KEY_TOLERANCE);
        // No shard both gives and takes.
        let gives: Vec<_> =
            excess.iter().zip(weights).map(|(excess, weight)| *excess >= 0.5 || *weight == 0.0).collect();
        let mut to = None;
        for (from, shard) in
            shards.iter().enumerate().filter(|(from, _)| gives[*from] && (!is_even || weights[*from] == 0.0))
        {
            let (heavy, mut slots): (_, Vec<_>) =
                (HEAVY * loads[from].div_ceil(shard.slots.len().max(1) as u64), shard.slots.iter().collect());
            slots
                .sort_by_key(|slot| Reverse((Some(keys[slot.index()]).filter(|keys| *keys >= heavy), *slot)));
            for slot in slots {
                let count = keys[slot.index()] as f64;
                let takers = (0..shards.len()).filter(|place| !gives[*place]);
                to = to
                    .filter(|to: &usize| excess[*to] + count <= 0.0)
                    .or_else(|| takers.min_by(|one, other| excess[*one].total_cmp(&excess[*other])));
                let helps = |to: &usize| {
                    count > 0.0
                        && excess[from] >= count / 2.0
                        && excess[*to] + count < excess[from]
                        && excess[*to] < 0.0
                };
                if let Some(to) = to.filter(|to| weights[from] == 0.0 || helps(to)) {
                    (excess[from], excess[to]) = (excess[from] - count, excess[to] + count);
                    self.add(from, to, slot);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(random: &mut fastrand::Rng) -> (Vec<Shard>, Vec<(String, f64)>) {
        let mut edges: Vec<_> =
            (0..random.usize(1..7)).map(|_| random.u64(..16_384)).chain([0, 16_384, 16_384]).collect();
        edges.sort_unstable();
        let shard = |(place, ends): (usize, &[u64])| Shard {
            id: place.to_string(),
            slots: (ends[0]..ends[1]).map(Slot::from_low_bits).collect(),
        };
        let shards: Vec<_> = edges.windows(2).enumerate().map(shard).collect();
        let weights = shards[1..].iter().map(|shard| (shard.id.clone(), f64::from(random.u8(..4)))).collect();
        (shards, weights)
    }

    /// Also checks that no shard both gives and takes, which is what makes the moves the fewest.
    fn apply(shards: &mut [Shard], moves: &[Move]) {
        for Move { from, to, slots } in moves {
            assert!(
                moves.iter().all(|other| other.to != *from) && slots.without(&shards[*from].slots).is_empty()
            );
            shards[*from].slots = shards[*from].slots.without(slots);
            slots.runs().for_each(|run| shards[*to].slots.insert_run(run));
        }
    }

    #[test]
    fn balancing_reaches_each_share_and_then_has_nothing_to_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let keys: Vec<_> =
            Slot::all().map(|_| if random.u16(..1000) == 0 { 500 } else { random.u64(..40) }).collect();
        for measure in [Measure::Slots, Measure::Keys].repeat(15) {
            let (mut shards, weights) = sample(&mut random);
            let all_weights: Vec<_> =
                [1.0].into_iter().chain(weights.iter().map(|(_, weight)| *weight)).collect();
            let goal = Goal::Balance(measure, weights);
            let moves = goal.plan(&shards, &keys).unwrap();
            apply(&mut shards, &moves);
            let size = |slot: Slot| if measure == Measure::Slots { 1.0 } else { keys[slot.index()] as f64 };
            for (shard, share) in shards.iter().zip(shares(Slot::all().map(size).sum(), &all_weights)) {
                let tolerance = if measure == Measure::Slots { 0.999 } else { share * KEY_TOLERANCE };
                assert!((shard.slots.iter().map(size).sum::<f64>() - share).abs() <= tolerance);
                assert!(share > 0.0 || shard.slots.is_empty());
            }
            assert_eq!(goal.plan(&shards, &keys), Ok(Vec::new()));
        }
    }

    #[test]
    fn draining_moves_only_the_leavers_slots() {
        let (mut shards, _) = sample(&mut fastrand::Rng::with_seed(2));
        let moves = Goal::Drain(vec!["0".into()]).plan(&shards, &[]).unwrap();
        apply(&mut shards, &moves);
        assert!(shards[0].slots.is_empty() && moves.iter().all(|step| step.from == 0));
        assert!(
            Goal::Drain(shards.iter().map(|shard| shard.id.clone()).collect()).plan(&shards, &[]).is_err()
        );
    }
}
