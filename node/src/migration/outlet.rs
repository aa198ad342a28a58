//! The source's end of the stream: batching, the rate limit, and the target's answers.

use std::io;
use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::control::{self, ControlConnection};
use tokio::time::{sleep, timeout};

use super::wire::{self, Frame};
use super::{Ending, Job};
use crate::node::Node;
use crate::replication::HEARTBEAT;
use crate::store::PIECE_BYTES;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The rate limit is read again after this long.
const LONGEST_NAP: Duration = Duration::from_millis(100);
/// The stream may be this far ahead of the rate limit.
const SHORTEST_NAP: Duration = Duration::from_millis(5);

pub(super) struct Outlet<'a> {
    node: &'static Node,
    job: &'a Job,
    connection: ControlConnection,
    /// Keys that have yet to be put in a frame.
    pub(super) keys: Vec<u8>,
    frames: Vec<u8>,
    /// A send was given up, so nothing more can be said.
    is_mid_frame: bool,
    last_sent: Instant,
    /// Bytes that the rate limit has yet to allow, as of when.
    debt: (f64, Instant),
}

/// A connection to another node's client port.
pub(super) async fn dial(node: &Node, address: &Address) -> io::Result<ControlConnection> {
    let mut connection = ControlConnection::open(
        address,
        &node.security.to_target(&node.settings.load_full()),
        CONNECT_TIMEOUT,
    )
    .await?;
    connection.patience = node.settings.load().link_patience();
    Ok(connection)
}

fn lost(error: io::Error) -> Ending {
    format!("Connection lost to target: {error}").into()
}

impl<'a> Outlet<'a> {
    pub(super) async fn open(node: &'static Node, job: &'a Job, address: &Address) -> Result<Self, Ending> {
        let mut connection = dial(node, address)
            .await
            .map_err(|error| format!("Unable to connect to target node {address}: {error}"))?;
        connection.send_request(&wire::request("IMPORT", job)).await.map_err(lost)?;
        match connection.receive().await.map_err(lost)? {
            control::Frame::Error(error) if error.contains("syntax error") || error.to_lowercase().contains("unknown subcommand") => {
                Err("The target does not speak Slotwise's migration stream; move the slots with CLUSTER SETSLOT".into())
            }
            control::Frame::Error(error) => Err(format!("Received error during handshake to target: -{error}").into()),
            _ => {
                let (keys, frames, now) = (Vec::new(), Vec::new(), Instant::now());
                Ok(Self { node, job, connection, keys, frames, is_mid_frame: false, last_sent: now, debt: (0.0, now) })
            }
        }
    }

    pub(super) fn push(&mut self, frame: Frame) {
        self.frame_keys();
        frame.write(&mut self.frames);
    }

    fn frame_keys(&mut self) {
        if !self.keys.is_empty() {
            Frame::Keys(&self.keys).write(&mut self.frames);
            self.keys.clear();
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.keys.len() + self.frames.len() >= PIECE_BYTES
    }

    /// Sends what there is, and lets the worker's clients have their turn.
    pub(super) async fn flush(&mut self) -> Result<(), Ending> {
        self.debt.0 += self.send().await? as f64;
        loop {
            while let Some(answer) = self.connection.try_receive().map_err(lost)? {
                self.hear(answer)?;
            }
            let (rate, now) =
                (self.node.settings.load().cluster_slot_migration_rate_limit.0 as f64, Instant::now());
            let left = self.debt.0 - (now - self.debt.1).as_secs_f64() * rate;
            self.debt = (if rate > 0.0 { left.max(0.0) } else { 0.0 }, now);
            if self.debt.0 <= rate * SHORTEST_NAP.as_secs_f64() {
                tokio::task::yield_now().await;
                return Ok(());
            }
            sleep(LONGEST_NAP.min(Duration::from_secs_f64(self.debt.0 / rate))).await;
            self.show_life().await?;
        }
    }

    async fn show_life(&mut self) -> Result<(), Ending> {
        if self.last_sent.elapsed() >= HEARTBEAT {
            self.push(Frame::Alive);
            self.send().await?;
        }
        Ok(())
    }

    /// Keeps the stream open while something else is waited for.
    pub(super) async fn meanwhile(&mut self, event: impl Future<Output = ()>) -> Result<(), Ending> {
        let mut event = std::pin::pin!(event);
        while timeout(HEARTBEAT, &mut event).await.is_err() {
            self.show_life().await?;
        }
        Ok(())
    }

    /// Ignores the rate limit. Returns the number of bytes.
    pub(super) async fn send(&mut self) -> Result<usize, Ending> {
        self.frame_keys();
        self.is_mid_frame = true;
        if let Err(error) = self.connection.send(&self.frames).await {
            // The target may have said why.
            while let Ok(Some(answer)) = self.connection.try_receive() {
                self.hear(answer)?;
            }
            return Err(lost(error));
        }
        let len = self.frames.len();
        self.frames.clear();
        self.frames.shrink_to(4 * PIECE_BYTES);
        (self.is_mid_frame, self.last_sent) = (false, Instant::now());
        self.job.status().bytes += len;
        Ok(len)
    }

    fn hear(&self, answer: control::Frame) -> Result<String, Ending> {
        self.job.note_heard();
        match answer {
            control::Frame::Error(reason) => {
                Err(format!("The target has given up: {}", reason.trim_start_matches("ERR ")).into())
            }
            answer => Ok(control::text(&answer).unwrap_or_default()),
        }
    }

    /// Sends a frame behind all others, and waits for this answer.
    pub(super) async fn ask(&mut self, frame: Frame<'_>, expected: &str) -> Result<(), Ending> {
        self.push(frame);
        self.send().await?;
        loop {
            let answer = self.connection.receive().await.map_err(lost)?;
            if self.hear(answer)? == expected {
                return Ok(());
            }
        }
    }

    /// Tells the target why, if that can be done at once.
    pub(super) async fn close(mut self, ending: &Ending) {
        if !self.is_mid_frame {
            self.keys.clear();
            self.frames.clear();
            self.push(Frame::Stop(if let Ending::Failed(reason) = ending { reason.as_bytes() } else { b"" }));
            let _ = timeout(LONGEST_NAP, self.send()).await;
        }
    }
}
