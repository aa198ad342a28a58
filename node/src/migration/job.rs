//! One atomic migration, as one of its nodes knows it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use slotwise_common::slot_set::{Run, SlotSet};
use tokio::sync::watch;

use crate::cluster::{JobName, NodeId};
use crate::store::{Gate, Locks, UnixMillis, unix_millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Export,
    Import,
}

impl Operation {
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Export { "EXPORT" } else { "IMPORT" }
    }
}

slotwise_common::choice! {
    pub(crate) enum State {
        Connecting = "connecting",
        Snapshotting = "snapshotting",
        CatchingUp = "catching-up",
        Paused = "paused",
        HandingOver = "handing-over",
        Settling = "settling",
        Receiving = "receiving",
        TakingOver = "taking-over",
        Success = "success",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

impl State {
    pub(crate) fn is_active(self) -> bool {
        !matches!(self, Self::Success | Self::Failed | Self::Cancelled)
    }
}

/// Why a migration has not succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Cancelled,
    Failed(String),
}

impl<T: Into<String>> From<T> for Ending {
    fn from(message: T) -> Self {
        Self::Failed(message.into())
    }
}

/// Runs of slots in the order in which they were given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ranges(pub(crate) Vec<Run>);

impl Ranges {
    pub(crate) fn slots(&self) -> SlotSet {
        self.0.iter().flat_map(|run| run.slots()).collect()
    }
}

impl fmt::Display for Ranges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(
            &self.0.iter().map(|run| format!("{}-{}", run.first, run.last)).collect::<Vec<_>>().join(","),
        )
    }
}

impl FromStr for Ranges {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let runs: Vec<Run> = text.split(',').map(str::parse).collect::<Result<_, _>>()?;
        let len: usize = runs.iter().map(|run| run.last.index() - run.first.index() + 1).sum();
        (len <= slotwise_common::slot::Slot::COUNT)
            .then_some(Self(runs))
            .ok_or_else(|| "the ranges overlap".to_owned())
    }
}

pub(crate) struct Job {
    pub(crate) name: JobName,
    pub(crate) operation: Operation,
    pub(crate) ranges: Ranges,
    pub(crate) slots: SlotSet,
    pub(crate) source: NodeId,
    pub(crate) target: NodeId,
    /// This node has only heard of it, as a replica of the target.
    pub(crate) is_mirror: bool,
    pub(crate) gate: Arc<Gate>,
    status: Mutex<Status>,
    /// Also marked as changed when the state is.
    stop: watch::Sender<Option<Ending>>,
}

#[derive(Clone)]
pub(crate) struct Status {
    pub(crate) state: State,
    pub(crate) message: String,
    pub(crate) created: UnixMillis,
    pub(crate) updated: UnixMillis,
    pub(crate) heard: UnixMillis,
    /// The keys that have been sent or received, and how many the source expects there to be.
    pub(crate) keys: usize,
    pub(crate) expected_keys: usize,
    pub(crate) bytes: usize,
    pub(crate) paused_at: Option<Instant>,
    /// For how long writes were held back, once that is over.
    pub(crate) pause: Duration,
}

impl Job {
    pub(crate) fn new(
        name: JobName,
        operation: Operation,
        ranges: Ranges,
        source: NodeId,
        target: NodeId,
    ) -> Self {
        let (now, slots) = (unix_millis(), ranges.slots());
        let status = Status {
            state: if operation == Operation::Export { State::Connecting } else { State::Receiving },
            message: String::new(),
            created: now,
            updated: now,
            heard: now,
            keys: 0,
            expected_keys: 0,
            bytes: 0,
            paused_at: None,
            pause: Duration::ZERO,
        };
        let (gate, stop) = Default::default();
        Self {
            name,
            operation,
            ranges,
            slots,
            source,
            target,
            is_mirror: false,
            gate,
            status: status.into(),
            stop,
        }
    }

    pub(super) fn mirrored(self) -> Self {
        Self { is_mirror: true, ..self }
    }

    pub(crate) fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    pub(crate) fn state(&self) -> State {
        self.status().state
    }

    pub(crate) fn enter(&self, state: State) {
        let mut status = self.status();
        if std::mem::replace(&mut status.state, state) != state {
            status.updated = unix_millis();
        }
        drop(status);
        self.stop.send_modify(|_| {});
    }

    pub(crate) fn note_heard(&self) {
        self.status().heard = unix_millis();
    }

    /// It has no effect once the handover has begun.
    pub(crate) fn ask_to_stop(&self, ending: Ending) {
        self.stop.send_modify(|stop| _ = stop.get_or_insert(ending));
    }

    pub(crate) fn check_not_stopped(&self) -> Result<(), Ending> {
        self.stop.borrow().clone().map_or(Ok(()), Err)
    }

    /// Resolves when it has been asked to stop.
    pub(crate) async fn stopped(&self) {
        let _ = self.stop.subscribe().wait_for(Option::is_some).await;
    }

    pub(crate) async fn ended(&self) {
        let _ = self.stop.subscribe().wait_for(|_| !self.state().is_active()).await;
    }

    /// Takes its marks off the slots, and lets waiting requests go on.
    pub(crate) fn release(&self, locks: &mut Locks) {
        self.slots.iter().for_each(|slot| locks.end_passage(slot, &self.gate));
        self.gate.close();
    }
}
