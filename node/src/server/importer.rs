//! The target's end of an atomic migration's stream.

use std::io;
use std::time::{Duration, Instant};

use slotwise_common::buffer::ByteQueue;
use slotwise_common::resp::encode;
use slotwise_common::socket::Socket;
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use crate::clients::Client;
use crate::cluster::Epoch;
use crate::commands::{Executor, Intake, Room};
use crate::migration::import::Import;
use crate::migration::wire::{self, Frame};
use crate::migration::{Ending, Job};
use crate::node::Node;
use crate::replication::HEARTBEAT;
use crate::replication::confirmation::is_awaited;
use crate::stats::WorkerStats;

/// The stream is not read while the log, or a replica, is this far behind.
const MAX_LAG_BYTES: usize = 16 << 20;
/// How long the stream is applied before the worker's clients have their turn.
const TURN: Duration = Duration::from_micros(250);
const POLL: Duration = Duration::from_millis(2);
/// Closing on unread input could cost the source the last answer.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Link<'a> {
    pub(super) socket: &'a Socket,
    pub(super) input: &'a mut ByteQueue,
    pub(super) output: &'a mut ByteQueue,
}

impl Link<'_> {
    fn say(&mut self, status: &str) -> io::Result<()> {
        // A source that reads nothing gets no more signs of life.
        if status != wire::ALIVE || self.output.is_empty() {
            encode::simple(self.output.tail(), status);
        }
        self.output.write_to(self.socket).map(drop)
    }

    async fn receive(&mut self) -> io::Result<()> {
        loop {
            self.socket.readable().await?;
            match self.input.read_from(self.socket) {
                Ok(0) => return Err(io::Error::other("it has closed the connection")),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    async fn refuse(&mut self, message: &str) {
        encode::error(self.output.tail(), message);
        let _ = self.output.write_to(self.socket);
        let drain = async {
            while self.receive().await.is_ok() {
                self.input.clear();
            }
        };
        let _ = timeout(LINGER, drain).await;
        self.input.clear();
    }
}

fn lost(error: io::Error) -> Ending {
    format!("Connection lost to source: {error}").into()
}

pub(super) async fn serve(
    node: &'static Node,
    stats: &'static WorkerStats,
    client: &Client,
    mut link: Link<'_>,
    job: Job,
) {
    let (begun, _) = node
        .cluster
        .change(&mut node.keyspace.locks(), |machine, locks| Import::begin(node, machine, locks, job));
    let import = match begun {
        Ok(import) => import,
        Err(refusal) => return link.refuse(refusal).await,
    };
    let mut importer = Importer {
        node,
        import: &import,
        executor: Executor::new(node, stats),
        intake: Intake::new(&import, stats),
        link,
        shown: Instant::now(),
    };
    let granted = tokio::select! {
        biased;
        ending = import.authority.watch_over(&import.job, |machine| import.check(machine)) => Err(ending),
        () = client.mailbox.flagged() => Err("CLIENT KILL has closed the connection to the source".into()),
        granted = importer.run() => granted,
    };
    let outcome = async { import.take_over(granted?).await }.await;
    if outcome.is_ok() {
        let _ = importer.link.say(wire::TAKEN);
        // Clients who have followed the source's redirect come before the tidying.
        sleep(POLL).await;
    }
    import.conclude(outcome.clone()).await;
    match outcome {
        Err(Ending::Failed(reason)) => importer.link.refuse(&format!("ERR {reason}")).await,
        _ => importer.link.input.clear(),
    }
}

struct Importer<'a> {
    node: &'static Node,
    import: &'a Import,
    executor: Executor,
    intake: Intake<'a>,
    link: Link<'a>,
    /// When the source and the replicas last had a sign of life.
    shown: Instant,
}

impl Importer<'_> {
    /// Ends when the source has said to take the slots, and the replicas have.
    async fn run(&mut self) -> Result<Epoch, Ending> {
        self.link.say("OK").map_err(lost)?;
        // How much of the first frame's body has been applied.
        let (mut applied, mut turn_began) = (0, Instant::now());
        loop {
            if turn_began.elapsed() >= TURN {
                yield_now().await;
                self.wait_for_room().await?;
                turn_began = Instant::now();
            }
            let Some((frame, len)) = Frame::read(self.link.input.pending())? else {
                self.receive().await?;
                continue;
            };
            match frame {
                Frame::Keys(body) | Frame::Changes(body) if applied < body.len() => {
                    let step = self.intake.step(
                        &mut self.executor,
                        &body[applied..],
                        matches!(frame, Frame::Keys(_)),
                    )?;
                    applied += step;
                    if step == 0 {
                        sleep(POLL).await;
                    }
                    continue;
                }
                Frame::Keys(_) | Frame::Changes(_) | Frame::Alive => {}
                Frame::Secure => self.secure().await?,
                Frame::Take(epoch) => return self.import.take_over_on_replicas().await.map(|()| epoch),
                Frame::Stop([]) => return Err(Ending::Cancelled),
                Frame::Stop(reason) => {
                    return Err(format!(
                        "The source has given up: {}",
                        String::from_utf8_lossy(&reason[..reason.len().min(512)])
                    )
                    .into());
                }
            }
            self.link.input.consume(len);
            self.import.job.status().bytes += len;
            applied = 0;
        }
    }

    async fn receive(&mut self) -> Result<(), Ending> {
        let settings = self.node.settings.load_full();
        if self.link.input.len() > settings.client_query_buffer_limit.0 {
            return Err("A change is larger than the target's client-query-buffer-limit".into());
        }
        timeout(settings.link_patience(), self.link.receive())
            .await
            .map_err(|_| "Timed out after too long with no interaction")?
            .map_err(lost)?;
        self.import.job.note_heard();
        self.show_life().await
    }

    async fn show_life(&mut self) -> Result<(), Ending> {
        if self.shown.elapsed() >= HEARTBEAT {
            self.shown = Instant::now();
            self.link.say(wire::ALIVE).map_err(lost)?;
            self.import.remind_replicas().await?;
        }
        Ok(())
    }

    async fn secure(&mut self) -> Result<(), Ending> {
        self.wait_for_room().await?;
        let (mut secured, began) = (std::pin::pin!(self.import.secure()), Instant::now());
        while timeout(HEARTBEAT, &mut secured).await.ok().transpose()?.is_none() {
            if began.elapsed() > self.node.settings.load().link_patience() {
                return Err("The target's log or replicas have not caught up (repl-timeout)".into());
            }
            self.show_life().await?;
        }
        self.link.say(wire::SECURED).map_err(lost)
    }

    async fn wait_for_room(&mut self) -> Result<(), Ending> {
        let node = self.node;
        loop {
            if let Some((_, reason)) = &node.log.progress().trouble {
                return Err(format!("The target cannot write its log: {reason}").into());
            }
            let (room, offset) = (self.executor.make_room(), node.journal.offset());
            let overdue = offset.saturating_sub(MAX_LAG_BYTES as u64);
            node.journal.request_acks(offset.saturating_sub(MAX_LAG_BYTES as u64 / 8));
            node.log.hasten();
            let is_ahead = node.journal.spooled_bytes() > MAX_LAG_BYTES
                || node.replication.replicas.count(|replica| is_awaited(replica, overdue)) > 0;
            match room {
                Room::Exhausted => return Err("Ran out of memory (OOM) during slot import".into()),
                Room::Enough if !is_ahead => return Ok(()),
                Room::Growing { .. } => yield_now().await,
                _ => sleep(POLL).await,
            }
            self.show_life().await?;
        }
    }
}
