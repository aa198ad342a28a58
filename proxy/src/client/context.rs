//! What a worker's clients have in common.

use std::time::{Duration, Instant};

use slotwise_common::address::Address;

use super::pipeline::Pipeline;
use crate::backend::{Dialect, IdleConnections, Links};
use crate::pubsub::Subscribers;
use crate::routing::{Handling, Operation, handlings};
use crate::shared::Shared;
use crate::stats::WorkerStats;

/// What a worker keeps for reuse, so that forwarding allocates nothing.
const SPARE_PIPELINES: usize = 1024;
const SPARE_BUFFER_BYTES: usize = 32 * 1024 * 1024;
const LARGEST_SPARE_BUFFER: usize = 2 * 1024 * 1024;
const FRESH_BUFFER_BYTES: usize = 128;

/// Something that an entry of a client's pipeline is waiting for.
pub(crate) struct Job {
    pub(crate) client: usize,
    pub(crate) sequence: u64,
    pub(crate) dialect: Dialect,
    pub(crate) work: Work,
}

pub(crate) enum Work {
    /// Then the entry is tried again.
    Pause(Duration),
    /// Gives the node the programs that these requests call; then the entry is tried again.
    Provide(Address, Vec<u8>),
    /// Runs this request key by key, which answers the entry.
    Divide(Vec<u8>),
    /// Runs this request, which answers the entry.
    Operate(Operation, Vec<u8>),
}

pub(crate) struct Context {
    pub(crate) shared: &'static Shared,
    pub(crate) stats: &'static WorkerStats,
    pub(super) handlings: &'static [Handling],
    pub(crate) links: Links,
    pub(crate) idle_connections: IdleConnections,
    pub(crate) subscribers: Subscribers,
    /// Read once for each batch of requests or replies.
    pub(crate) now: Instant,
    /// The clients to see to, and the jobs to start, at the end of this turn.
    pub(crate) touched: Vec<usize>,
    pub(crate) jobs: Vec<Job>,
    #[expect(clippy::vec_box, reason = "a client holds one by pointer, so that an idle client is small")]
    spare_pipelines: Vec<Box<Pipeline>>,
    spare_buffers: Vec<Vec<u8>>,
    spare_buffer_bytes: usize,
}

impl Context {
    pub(crate) fn new(shared: &'static Shared, worker: usize) -> Self {
        Self {
            shared,
            stats: &shared.stats.workers()[worker],
            handlings: handlings(),
            links: Links::new(&shared.atlas.current),
            idle_connections: IdleConnections::default(),
            subscribers: Subscribers::new(&shared.census, worker),
            now: Instant::now(),
            touched: Vec::new(),
            jobs: Vec::new(),
            spare_pipelines: Vec::new(),
            spare_buffers: Vec::new(),
            spare_buffer_bytes: 0,
        }
    }

    /// Reads the clock and the topology.
    #[inline]
    pub(crate) fn catch_up(&mut self) {
        self.now = Instant::now();
        self.links.catch_up();
    }

    /// Has the end of the turn seen to.
    #[inline]
    pub(crate) fn wake(&mut self) {
        self.links.wake_driver();
    }

    #[inline]
    pub(super) fn lease_buffer(&mut self) -> Vec<u8> {
        let spare = self.spare_buffers.pop().inspect(|buffer| self.spare_buffer_bytes -= buffer.capacity());
        spare.unwrap_or_else(|| Vec::with_capacity(FRESH_BUFFER_BYTES))
    }

    #[inline]
    pub(super) fn release_buffer(&mut self, mut buffer: Vec<u8>) {
        let fits = self.spare_buffer_bytes + buffer.capacity() <= SPARE_BUFFER_BYTES;
        if fits && (FRESH_BUFFER_BYTES..=LARGEST_SPARE_BUFFER).contains(&buffer.capacity()) {
            buffer.clear();
            self.spare_buffer_bytes += buffer.capacity();
            self.spare_buffers.push(buffer);
        }
    }

    #[inline]
    pub(super) fn lease_pipeline(&mut self, client: usize) -> Box<Pipeline> {
        let mut pipeline = self.spare_pipelines.pop().unwrap_or_default();
        pipeline.client = client;
        pipeline
    }

    #[inline]
    pub(super) fn release_pipeline(&mut self, pipeline: Box<Pipeline>) {
        if self.spare_pipelines.len() < SPARE_PIPELINES && pipeline.is_worth_keeping() {
            self.spare_pipelines.push(pipeline);
        }
    }
}
