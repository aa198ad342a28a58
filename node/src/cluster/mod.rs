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

mod topology;
mod view;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use slotwise_common::address::BUS_PORT_OFFSET;
use slotwise_common::process::{Fatal, random_seed};
use slotwise_common::workers::listen;
use tokio::sync::{Notify, watch};

#[cfg(any(test, fuzzing))]
pub(crate) use self::bus::fuzz_bus;
use self::bus::{Bus, Switchboard};
pub(crate) use self::contact::{Contact, Label};
use self::id::Millis;
pub(crate) use self::id::{Epoch, JobName, NodeId, ShardId};
use self::machine::{Config, Revision};
pub(crate) use self::machine::{Direction, Failover, LinkNews, Machine, Refusal, Reset, SlotChange};
pub(crate) use self::member::Member;
pub(crate) use self::message::Liveness;
use self::nodes_conf::NodesConf;
use self::relay::Relay;
pub(crate) use self::serving::{Duties, Upstream};

use self::topology::Topology;
use self::view::View;
use crate::clients::{Pause, PauseHold};
use crate::journal::Journal;
use crate::security::NodeTls;
use crate::settings::NodeSettings;
use crate::store::{Hold, Keyspace, Locks, unix_millis};

/// This node's part in its cluster, shared by all threads.
pub(crate) struct Cluster {
    is_up: AtomicBool,
    has_copy: AtomicBool,
    state: Mutex<State>,
    switchboard: Mutex<Switchboard>,
    relay: Relay,
    settings: &'static ArcSwap<NodeSettings>,
    keyspace: &'static Keyspace,
    journal: &'static Journal,
    pause: &'static Pause,
    duties: watch::Sender<Duties>,
    clock: Clock,
    tls: NodeTls,
    /// Tells the bus that there is something to do or to save.
    changed: Notify,
    /// The revision that nodes.conf holds.
    saved: watch::Receiver<Revision>,
}

struct State {
    machine: Machine,
    /// A command has changed the machine, and may be part of a transaction that has not ended.
    is_in_flux: bool,
    /// Writes wait until nodes.conf says that this node is a primary.
    promotion: Option<(Revision, PauseHold)>,
}

/// What it takes to start the bus, which stays silent while the data is being loaded.
pub(crate) struct Unstarted {
    listener: tokio::net::TcpListener,
    bus_port: u16,
    file: NodesConf,
    report_saved: watch::Sender<Revision>,
}

impl Cluster {
    /// Called on the main thread's runtime, once the data folder is locked. It writes nothing.
    pub(crate) fn open(
        live_settings: &'static ArcSwap<NodeSettings>,
        keyspace: &'static Keyspace,
        journal: &'static Journal,
        pause: &'static Pause,
        tls: NodeTls,
    ) -> Result<(Arc<Self>, Unstarted), Fatal> {
        let settings = live_settings.load();
        let bus_port = bus_port(&settings)?;
        let listener = listen(settings.bind, bus_port, "cluster-port")?;
        let clock = Clock::start();
        let mut random = fastrand::Rng::with_seed(random_seed());
        let file = NodesConf::at(settings.dir.join(&settings.cluster_config_file));
        let topology = file.load(&mut random, clock.now())?.unwrap_or_else(|| Topology::newborn(&mut random));
        let mut machine = Machine::new(topology, machine_config(&settings, bus_port), random, clock.now());
        machine.holds_keys = Box::new(|slot| keyspace.may_have_keys(slot));
        let (report_saved, saved) = watch::channel(machine.revision());
        let cluster = Arc::new(Self {
            is_up: AtomicBool::new(false),
            has_copy: AtomicBool::new(false),
            state: Mutex::new(State { machine, is_in_flux: false, promotion: None }),
            switchboard: Mutex::default(),
            relay: Relay::default(),
            settings: live_settings,
            keyspace,
            journal,
            pause,
            duties: watch::Sender::default(),
            clock,
            tls,
            changed: Notify::new(),
            saved,
        });
        drop(cluster.catch_up());
        Ok((cluster, Unstarted { listener, bus_port, file, report_saved }))
    }

    /// The data has been loaded, and reaches to `offset` of the replication stream.
    pub(crate) fn start(self: &Arc<Self>, unstarted: Unstarted, offset: u64) -> Result<(), Fatal> {
        let Unstarted { listener, bus_port, file, report_saved } = unstarted;
        let mut state = self.state.lock();
        let machine = state.machine.at(self.clock.now());
        machine.wake_up(offset);
        file.write(&nodes_conf::render(machine.topology()))
            .map_err(Fatal::during(format!("cannot write {file} (cluster-config-file)")))?;
        tracing::info!(id = %machine.my_id(), nodes = machine.known_nodes(), bus_port, "the cluster bus is open");
        drop(state);
        Bus::start(Arc::clone(self), listener, bus_port, file, report_saved);
        Ok(())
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

    /// Whether this node is a replica with all of its shard's data, as of some time.
    pub(crate) fn has_copy(&self) -> bool {
        self.has_copy.load(Acquire)
    }

    pub(crate) fn duties(&self) -> watch::Receiver<Duties> {
        self.duties.subscribe()
    }

    pub(crate) fn upstream(&self) -> Option<Upstream> {
        self.duties.borrow().upstream.clone()
    }

    /// Gives the machine news that changes no slot. No slot may be locked.
    pub(crate) fn tell(&self, news: impl FnOnce(&mut Machine)) {
        let mut state = self.state.lock();
        state.machine.at(self.clock.now()).set_offset(self.journal.offset());
        news(&mut state.machine);
        self.show(&mut state);
        self.changed.notify_one();
    }

    /// `locks` must be wide, or hold no slot.
    pub(crate) fn view(&self, locks: &mut Locks) -> View<'_> {
        // No reply may name an owner that redirects do not name yet.
        let state = Some(self.state.lock()).filter(|state| !state.machine.has_slot_news());
        let mut state = state.unwrap_or_else(|| self.lock_with_slots(locks));
        state.machine.at(self.clock.now()).set_offset(self.journal.offset());
        View { cluster: self, state }
    }

    /// Like `view`, but it never waits for a script, and may be ahead of the slots.
    pub(crate) fn glance(&self) -> View<'_> {
        View { cluster: self, state: self.state.lock() }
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
        self.apply_slot_news(&mut state, locks);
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
        self.apply_slot_news(&mut state, locks);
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
        0 => settings.shared_port().checked_add(BUS_PORT_OFFSET).ok_or_else(|| {
            Fatal(format!(
                "port {} is too high for a cluster bus 10000 above it; set cluster-port",
                settings.shared_port()
            ))
        }),
        port => Ok(port),
    }
}

fn machine_config(settings: &NodeSettings, bus_port: u16) -> Config {
    let node_timeout = settings.cluster_node_timeout.0.unsigned_abs();
    let validity = settings.cluster_replica_validity_factor.0.unsigned_abs();
    let ping_period = settings.repl_ping_replica_period.0.unsigned_abs() * 1000;
    Config {
        node_timeout,
        never_fails_over: settings.cluster_replica_no_failover,
        longest_unlinked: (validity > 0).then(|| (validity + 1) * node_timeout + ping_period),
        manual_failover_timeout: settings.cluster_manual_failover_timeout.0.unsigned_abs(),
        waits_for_replicas: settings.min_replicas_to_ack.0 > 0,
        require_full_coverage: settings.cluster_require_full_coverage,
        announced: Contact {
            ip: settings.announced_host().cloned(),
            port: settings.announced_port(),
            bus_port: if settings.cluster_announce_bus_port == 0 {
                bus_port
            } else {
                settings.cluster_announce_bus_port
            },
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
