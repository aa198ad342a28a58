//! Chooses the keys to give up when memory is full.

use std::time::{Duration, Instant};

use slotwise_common::slot::Slot;

use super::UnixMillis;
use super::access::idle_millis;
use super::database::DbIndex;
use super::db::Db;
use super::entry::Entry;
use super::table::{Fingerprint, Keyed, Position};

/// The best candidates of earlier samples compete with each new one.
const POOL_LEN: usize = 16;
const CENSUS_LIFETIME: Duration = Duration::from_millis(250);
/// How many draws may find nothing, in a slot since emptied or among keys in flight.
const MAX_MISSES: usize = 32;

slotwise_common::choice! {
    /// Which keys may be evicted, and which of them go first.
    pub(crate) enum EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
}

impl EvictionPolicy {
    #[inline]
    pub(crate) fn is_by_frequency(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    fn is_random(self) -> bool {
        matches!(self, Self::VolatileRandom | Self::AllKeysRandom)
    }

    fn takes_any_key(self) -> bool {
        matches!(self, Self::AllKeysLru | Self::AllKeysLfu | Self::AllKeysRandom)
    }
}

/// One database of one slot.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    slot: Slot,
    db: DbIndex,
}

/// A sampled key. It is spared if it has been used, or given another deadline, since.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Candidate {
    /// The lowest goes first.
    rank: (u8, UnixMillis),
    place: Place,
    fingerprint: Fingerprint,
    access: u32,
    deadline: Option<UnixMillis>,
}

/// How many evictable keys each slot had a moment ago. Slots are sampled by these weights, or the keys
/// of a crowded slot would hardly ever be looked at; counting now and then costs writes nothing.
struct Census {
    policy: EvictionPolicy,
    taken: Instant,
    /// Each place with the number of keys up to and including its own.
    places: Vec<(u32, Place)>,
    evictions_left: u32,
}

impl Census {
    fn take(db: &mut Db, policy: EvictionPolicy) -> Self {
        let keyspace = db.locks.keyspace;
        let (mut places, mut total) = (Vec::new(), 0u32);
        for index in
            DbIndex::all().filter(|index| policy.takes_any_key() || keyspace.volatile_count(*index) > 0)
        {
            for slot in keyspace.occupied_slots(index, Slot::default()) {
                let data = db.locks.slot(slot);
                if data.is_hidden() {
                    continue;
                }
                let database = data.database(index);
                let Some(database) = database.filter(|database| !database.entries.is_empty()) else {
                    keyspace.set_occupied(index, slot, false);
                    continue;
                };
                let keys =
                    if policy.takes_any_key() { database.entries.len() } else { database.volatile_len() };
                if keys > 0 {
                    total = total.saturating_add(keys.try_into().unwrap_or(u32::MAX));
                    places.push((total, Place { slot, db: index }));
                }
            }
        }
        Self { policy, taken: Instant::now(), places, evictions_left: total / 4 }
    }

    fn draw(&self) -> Option<Place> {
        let number = fastrand::u32(..self.places.last()?.0);
        Some(self.places[self.places.partition_point(|(keys, _)| *keys <= number)].1)
    }
}

/// One thread's memory between evictions.
#[derive(Default)]
pub(crate) struct Evictor {
    census: Option<Census>,
    /// The best last.
    pool: Vec<Candidate>,
}

impl Evictor {
    /// Evicts the best of `samples` keys and of the pool, and returns whether there was any. Its slot
    /// stays locked. A key that MIGRATE is sending is never taken. `is_needed` is asked once the slot is
    /// locked, since another worker may have made room meanwhile.
    pub(crate) fn evict_one(
        &mut self,
        db: &mut Db,
        policy: EvictionPolicy,
        samples: usize,
        is_needed: &dyn Fn() -> bool,
    ) -> bool {
        if policy == EvictionPolicy::NoEviction {
            return false;
        }
        if self.census.take_if(|census| census.policy != policy).is_some() {
            self.pool.clear();
        }
        self.census.take_if(|census| census.evictions_left == 0 || census.taken.elapsed() > CENSUS_LIFETIME);
        // Finding nothing may only mean that the census is out of date.
        self.evict_by_census(db, policy, samples, is_needed) || {
            self.census = None;
            self.evict_by_census(db, policy, samples, is_needed)
        }
    }

    fn evict_by_census(
        &mut self,
        db: &mut Db,
        policy: EvictionPolicy,
        samples: usize,
        is_needed: &dyn Fn() -> bool,
    ) -> bool {
        let census = self.census.get_or_insert_with(|| Census::take(db, policy));
        census.evictions_left = census.evictions_left.saturating_sub(1);
        let draws = || std::iter::from_fn(|| census.draw()).take(samples + MAX_MISSES);
        if !policy.is_random() {
            for candidate in draws().filter_map(|place| db.sample(place, policy)).take(samples) {
                offer(&mut self.pool, candidate);
            }
        }
        let evict = |db: &mut Db, candidate: Candidate| {
            db.locks.slot(candidate.place.slot);
            !is_needed() || db.evict(candidate)
        };
        // Where all candidates have been used since, any key will do: its slot is still locked, so it cannot be.
        std::iter::from_fn(|| self.pool.pop()).any(|candidate| evict(db, candidate))
            || draws().any(|place| db.sample(place, policy).is_some_and(|candidate| evict(db, candidate)))
    }
}

fn offer(pool: &mut Vec<Candidate>, candidate: Candidate) {
    let is_same_key =
        |other: &Candidate| (other.place, other.fingerprint) == (candidate.place, candidate.fingerprint);
    pool.retain(|other| !is_same_key(other));
    pool.insert(pool.partition_point(|other| other.rank > candidate.rank), candidate);
    if pool.len() > POOL_LEN {
        pool.remove(0);
    }
}

impl Db {
    fn sample(&mut self, place: Place, policy: EvictionPolicy) -> Option<Candidate> {
        let database = self.locks.slot(place.slot).database_mut(place.db);
        let soonest =
            (policy == EvictionPolicy::VolatileTtl).then(|| database.next_expired(UnixMillis::MAX)).flatten();
        let position =
            soonest.filter(|position| self.entry_at_rest(place, *position).is_some()).or_else(|| {
                let database = self.locks.slot(place.slot).database_mut(place.db);
                if policy.takes_any_key() { database.entries.random() } else { database.random_volatile() }
            })?;
        let (tracking, now) = (self.tracking, self.now);
        let entry = self.entry_at_rest(place, position)?;
        let (access, deadline) = (entry.access(), entry.deadline());
        let rank = match deadline.filter(|_| policy == EvictionPolicy::VolatileTtl) {
            Some(deadline) => (0, deadline),
            None => (tracking.frequency(access, now).unwrap_or(0), now - idle_millis(access, now)),
        };
        Some(Candidate { rank, place, fingerprint: Fingerprint::of(entry.key()), access, deadline })
    }

    /// The entry, unless it is in flight, hidden, or held by a transaction.
    fn entry_at_rest(&mut self, place: Place, position: Position) -> Option<&Entry> {
        let data = self.locks.slot(place.slot);
        let entry = data.visible_entries(place.db).filter(|_| data.holder().is_none())?.at(position);
        data.observers().is_none_or(|observers| observers.flight_of(entry.key()).is_none()).then_some(entry)
    }

    fn evict(&mut self, candidate: Candidate) -> bool {
        let Candidate { place, fingerprint, access, deadline, .. } = candidate;
        let is_unchanged = |entry: &Entry| entry.access() == access && entry.deadline() == deadline;
        let entries = self.locks.slot(place.slot).entries(place.db);
        let Some(position) = entries.and_then(|entries| entries.locate_by(fingerprint, is_unchanged)) else {
            return false;
        };
        let now = self.now;
        match self.entry_at_rest(place, position).map(|entry| entry.is_expired(now)) {
            None => return false,
            Some(true) => self.within(place.db, |db| db.expire_at(place.slot, position)),
            Some(false) => self.within(place.db, |db| db.evict_at(place.slot, position)),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::EvictionPolicy::*;
    use super::*;
    use crate::store::{Flight, Keyspace, Tracking};

    const FAR: UnixMillis = 1 << 40;

    fn new_db() -> Db {
        fastrand::seed(1);
        Db::new(Keyspace::leak_new(), 1_000_000)
    }

    fn keys(prefix: &str, count: usize) -> Vec<Vec<u8>> {
        (0..count).map(|number| format!("{prefix}{number}").into_bytes()).collect()
    }

    fn fill(db: &mut Db, keys: &[Vec<u8>], deadline: Option<UnixMillis>) {
        keys.iter().for_each(|key| db.set_string(key, b"", deadline));
        db.locks.release();
    }

    fn evict(db: &mut Db, policy: EvictionPolicy, most: usize) -> usize {
        let mut evictor = Evictor::default();
        (0..most).take_while(|_| evictor.evict_one(db, policy, 5, &|| true)).count()
    }

    fn left(db: &mut Db, keys: &[Vec<u8>]) -> usize {
        keys.iter().filter(|key| db.contains(key)).count()
    }

    #[test]
    fn valued_keys_outlast_others_however_the_slots_are_filled() {
        for policy in [AllKeysLru, AllKeysLfu, VolatileLru, VolatileLfu, VolatileTtl] {
            for (cold, hot) in
                [("cold", "hot"), ("{a}cold", "hot"), ("cold", "{a}hot"), ("{a}cold", "{a}hot")]
            {
                let (mut db, cold, hot) = (new_db(), keys(cold, 1500), keys(hot, 300));
                if policy.is_by_frequency() {
                    db.tracking = Tracking::Frequency { log_factor: 10, decay_minutes: 1 };
                }
                fill(&mut db, &hot, Some(FAR + 1));
                fill(&mut db, &cold, Some(FAR));
                db.now += 1000;
                hot.iter().for_each(|key| _ = db.read_entry(key));
                assert_eq!(evict(&mut db, policy, 900), 900);
                assert!(left(&mut db, &hot) >= 295, "{policy:?}");
            }
        }
    }

    #[test]
    fn a_policy_takes_all_of_its_keys_and_none_in_flight() {
        for policy in [AllKeysLru, AllKeysRandom, VolatileLfu, VolatileRandom, VolatileTtl, NoEviction] {
            let (mut db, lasting, volatile) = (new_db(), keys("{a}lasting", 600), keys("{a}volatile", 20));
            fill(&mut db, &lasting, None);
            fill(&mut db, &volatile, Some(FAR));
            db.within(DbIndex::new(7).unwrap(), |db| fill(db, &keys("other", 20), Some(FAR)));
            db.set_string(b"{a}flying", b"", Some(FAR - 1));
            let flight = Some(Flight(tokio::sync::watch::channel(()).1));
            let slot = db.locks.slot(Slot::of_key(b"a"));
            slot.update_observers(|observers| observers.set_flight(DbIndex::default(), b"{a}flying", flight));
            let expected = match policy {
                NoEviction => 0,
                _ if policy.takes_any_key() => 640,
                _ => 40,
            };
            assert_eq!(evict(&mut db, policy, 1000), expected, "{policy:?}");
            assert_eq!(db.activity.evicted, expected as u64);
            assert!(db.contains(b"{a}flying"));
        }
    }
}
