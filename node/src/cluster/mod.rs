//! Membership, epochs and slot states. `machine` holds the logic, `bus` does its I/O, and `Cluster`
//! is how the rest of the node reaches both.
//!
//! Locks are taken in this order: the keyspace's wide lock, the cluster's, then slots or the switchboard.

mod bus;
mod contact;
mod id;
mod machine;
mod member;
mod message;
mod nodes_conf;
mod relay;
mod roster;
mod serving;
mod slot_set;
mod topology;
mod view;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use slotwise_common::process::Fatal;
use slotwise_common::workers::listen;
use tokio::sync::{Notify, watch};

use self::bus::{Bus, Switchboard};
pub(crate) use self::contact::{BUS_PORT_OFFSET, Contact};
pub(crate) use self::id::Epoch;
use self::id::Millis;
use self::machine::{Config, Revision};
pub(crate) use self::machine::{Direction, Machine, Refusal, Reset, SlotChange};
pub(crate) use self::member::Member;
pub(crate) use self::message::Liveness;
use self::nodes_conf::NodesConf;
use self::relay::Relay;
pub(crate) use self::slot_set::Run;
use self::topology::Topology;
use self::view::View;
use crate::settings::NodeSettings;
use crate::store::{Hold, Keyspace, Locks, unix_millis};

/// This node's part in its cluster, shared by all threads.
pub(crate) struct Cluster {
    is_up: AtomicBool,
    state: Mutex<State>,
    switchboard: Mutex<Switchboard>,
    relay: Relay,
    settings: &'static ArcSwap<NodeSettings>,
    keyspace: &'static Keyspace,
    clock: Clock,
    /// Tells the bus that there is something to do or to save.
    changed: Notify,
    /// The revision that nodes.conf holds.
    saved: watch::Receiver<Revision>,
}

struct State {
    machine: Machine,
    /// A command has changed the machine, and may be part of a transaction that has not ended.
    is_in_flux: bool,
}

impl Cluster {
    /// Called on the main thread's runtime, once the data folder is locked and before any client is served.
    pub(crate) fn start(
        live_settings: &'static ArcSwap<NodeSettings>,
        keyspace: &'static Keyspace,
    ) -> Result<Arc<Self>, Fatal> {
        let settings = live_settings.load();
        let bus_port = bus_port(&settings)?;
        let listener = listen(settings.bind, bus_port, "cluster-port")?;
        let clock = Clock::start();
        let seed = getrandom::u64().map_err(Fatal::during("cannot get random numbers"))?;
        let mut random = fastrand::Rng::with_seed(seed);
        let file = NodesConf::at(settings.dir.join(&settings.cluster_config_file));
        let topology = file.load(&mut random, clock.now())?.unwrap_or_else(|| Topology::newborn(&mut random));
        let mut machine = Machine::new(topology, machine_config(&settings, bus_port), random, clock.now());
        machine.holds_keys = Box::new(|slot| keyspace.may_have_keys(slot));
        file.write(&nodes_conf::render(machine.topology()))
            .map_err(Fatal::during(format!("cannot write {file} (cluster-config-file)")))?;
        tracing::info!(id = %machine.roster().myself().id, nodes = machine.known_nodes(), bus_port, "the cluster bus is open");

        let (report_saved, saved) = watch::channel(machine.revision());
        let cluster = Arc::new(Self {
            is_up: AtomicBool::new(false),
            state: Mutex::new(State { machine, is_in_flux: false }),
            switchboard: Mutex::default(),
            relay: Relay::default(),
            settings: live_settings,
            keyspace,
            clock,
            changed: Notify::new(),
            saved,
        });
        Bus::start(Arc::clone(&cluster), listener, bus_port, file, report_saved);
        Ok(cluster)
    }

    /// Resolves if the bus has died, without which the node cannot go on.
    pub(crate) async fn failure(&self) -> Fatal {
        let _ = self.saved.clone().wait_for(|_| false).await;
        Fatal("the cluster bus has stopped".to_owned())
    }

    #[inline]
    pub(crate) fn is_up(&self) -> bool {
        self.is_up.load(Acquire)
    }

    /// `locks` must be wide, or hold no slot.
    pub(crate) fn view(&self, locks: &mut Locks) -> View<'_> {
        // No reply may name an owner that redirects do not name yet.
        let state = Some(self.state.lock()).filter(|state| !state.machine.has_slot_news());
        View { cluster: self, state: state.unwrap_or_else(|| self.lock_with_slots(locks)) }
    }

    /// Makes a change, which takes effect at once. It may be acknowledged when its revision is `saved`.
    ///
    /// A slot that `change` looks at stays locked until its new state is in force.
    pub(crate) fn change<R>(
        &self,
        locks: &mut Locks,
        change: impl FnOnce(&mut Machine, &mut Locks) -> R,
    ) -> (R, Revision) {
        let mut state = self.lock_with_slots(locks);
        state.is_in_flux = true;
        let result = change(state.machine.at(self.clock.now()), locks);
        serving::apply_slot_news(&mut state.machine, locks);
        self.changed.notify_one();
        (result, state.machine.revision())
    }

    /// Resolves when nodes.conf holds this revision or a later one.
    pub(crate) fn saved(&self, revision: Revision) -> impl Future<Output = ()> + use<> {
        let mut saved = self.saved.clone();
        async move {
            if saved.wait_for(|saved| *saved >= revision).await.is_err() {
                std::future::pending().await
            }
        }
    }

    /// Widens `locks`, and brings the slots up to date.
    fn lock_with_slots(&self, locks: &mut Locks) -> MutexGuard<'_, State> {
        locks.widen();
        let mut state = self.state.lock();
        serving::apply_slot_news(&mut state.machine, locks);
        state
    }

    /// Repair tools send DELSLOTS and ADDSLOTS in one transaction, and neither a peer nor the disk
    /// may see the state between them. A transaction holds the wide lock to its end.
    fn lock_between_transactions(&self) -> MutexGuard<'_, State> {
        let state = Some(self.state.lock()).filter(|state| !state.is_in_flux);
        state.or_else(|| self.catch_up()).unwrap_or_else(|| self.state.lock())
    }

    /// Brings the slots up to date for the bus. It gives up on a script that takes long, and tries again
    /// at its next input: silence would have the node taken for failed.
    fn catch_up(&self) -> Option<MutexGuard<'_, State>> {
        let mut locks = self.keyspace.locks();
        let mut state = locks.widen_unless(Hold::Long).then(|| self.lock_with_slots(&mut locks))?;
        state.is_in_flux = false;
        Some(state)
    }
}

fn bus_port(settings: &NodeSettings) -> Result<u16, Fatal> {
    match settings.cluster_port {
        0 => settings.port.get().checked_add(BUS_PORT_OFFSET).ok_or_else(|| {
            Fatal(format!(
                "port {} is too high for a cluster bus 10000 above it; set cluster-port",
                settings.port
            ))
        }),
        port => Ok(port),
    }
}

fn machine_config(settings: &NodeSettings, bus_port: u16) -> Config {
    let announced_or = |announced, real| if announced == 0 { real } else { announced };
    Config {
        node_timeout: settings.cluster_node_timeout.0.unsigned_abs(),
        require_full_coverage: settings.cluster_require_full_coverage,
        announced: Contact {
            ip: settings.cluster_announce_ip.map(Into::into),
            port: announced_or(settings.cluster_announce_port, settings.port.get()),
            bus_port: announced_or(settings.cluster_announce_bus_port, bus_port),
        },
    }
}

/// Unix time as it was at the start, plus the time since. Setting the system's clock fails no node.
struct Clock {
    started: Instant,
    at_start: Millis,
}

impl Clock {
    fn start() -> Self {
        Self { started: Instant::now(), at_start: unix_millis().unsigned_abs() }
    }

    fn now(&self) -> Millis {
        self.at_start + self.started.elapsed().as_millis() as Millis
    }
}
