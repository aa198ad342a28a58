//! The state machine's I/O: sockets, the clock and nodes.conf. All of it runs on the main thread.

mod link;
mod switchboard;
mod traffic;
mod wire;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use slotwise_common::socket::Socket;
use slotwise_common::tls;
use slotwise_common::workers::accept;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::task::coop::consume_budget;
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::{MissedTickBehavior, interval, sleep};

use self::link::Parcel;
pub(super) use self::switchboard::Switchboard;
pub(crate) use self::traffic::Traffic;
use super::machine::{Action, Machine, Revision, TICK};
use super::member::LinkId;
use super::message::{Body, Message};
use super::nodes_conf::{self, NodesConf};
use super::{Cluster, machine_config};

const SAVE_RETRY: Duration = Duration::from_millis(500);

/// Feeds the state machine, and does what it asks for.
pub(super) struct Bus {
    cluster: Arc<Cluster>,
    bus_port: u16,
}

impl Bus {
    /// It runs for the life of the process.
    pub(super) fn start(
        cluster: Arc<Cluster>,
        listener: TcpListener,
        bus_port: u16,
        file: NodesConf,
        saved: watch::Sender<Revision>,
    ) {
        let bus: &'static Self = Box::leak(Box::new(Self { cluster, bus_port }));
        // The first client finds the slots marked.
        bus.drive(|_| ());
        spawn_local(async move {
            tokio::join!(bus.tick(), bus.listen(listener), bus.relay(), bus.save(file, saved))
        });
    }

    /// Gives the machine one input, and sees to the consequences.
    fn drive<R>(&'static self, input: impl FnOnce(&mut Machine) -> R) -> R {
        let cluster = &*self.cluster;
        let mut state = cluster.lock_between_transactions();
        let machine = state.machine.at(cluster.clock.now());
        machine.set_offset(cluster.journal.offset());
        let result = input(machine);
        let (actions, revision, is_up) = (machine.take_actions(), machine.revision(), machine.is_up());
        let has_slot_news = machine.has_slot_news();
        cluster.show(&mut state);
        drop(state);
        if has_slot_news {
            drop(cluster.catch_up());
        }
        cluster.is_up.store(is_up, Release);
        if revision > *cluster.saved.borrow() {
            cluster.changed.notify_one();
        }
        actions.into_iter().for_each(|action| self.perform(action, revision));
        result
    }

    fn perform(&'static self, action: Action, revision: Revision) {
        match action {
            Action::Dial(link, address) => self.spawn_link(link, async move {
                let socket = link::dial(self.cluster.settings.load().bind, &address).await?;
                let socket = tls::connect(self.cluster.tls.connector.as_ref(), &address.host, socket).await?;
                self.drive(|machine| machine.link_opened(link));
                Ok(socket)
            }),
            Action::Send(link, message) => self.send(&[link], &message, revision),
            Action::Broadcast(links, message) => self.send(&links, &message, revision),
            Action::Close(link) => self.cluster.switchboard.lock().remove(link),
        }
    }

    fn send(&'static self, links: &[LinkId], message: &Message, after: Revision) {
        let frame = Arc::new(wire::encode(message));
        let limit = self.cluster.settings.load().cluster_link_sendbuf_limit.0;
        for &link in links {
            let parcel = Parcel { frame: Arc::clone(&frame), after };
            if self.cluster.switchboard.lock().enqueue(link, parcel, limit).is_err() {
                tracing::warn!("closing a bus link that has too much unsent (cluster-link-sendbuf-limit)");
                spawn_local(async move { self.drive(|machine| machine.link_closed(link)) });
            }
        }
    }

    fn spawn_link(&'static self, link: LinkId, connect: impl Future<Output = io::Result<Socket>> + 'static) {
        let (outbox, parcels) = mpsc::unbounded_channel();
        let task = spawn_local(async move {
            match async { self.converse(link, connect.await?, parcels).await }.await {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!("closing a bus link: {error}")
                }
                Err(error) if error.to_string().starts_with("TLS") => {
                    tracing::warn!("a bus link has ended: {error}")
                }
                Err(error) => tracing::trace!(%error, "a bus link has ended"),
                Ok(()) => {}
            }
            self.cluster.switchboard.lock().remove(link);
            self.drive(|machine| machine.link_closed(link));
        });
        self.cluster.switchboard.lock().add(link, task.abort_handle(), outbox);
    }

    async fn listen(&'static self, listener: TcpListener) {
        loop {
            let socket = accept(&listener).await;
            if let (Ok(remote), Ok(local)) = (socket.peer_addr(), socket.local_addr())
                && let Some(link) = self.drive(|machine| machine.accept_link(remote.ip(), local.ip()))
            {
                self.spawn_link(link, tls::accept(self.cluster.tls.bus.as_ref(), socket));
            }
        }
    }

    async fn relay(&'static self) {
        loop {
            for publication in self.cluster.relay.outgoing().await {
                self.drive(|machine| match publication.is_sharded {
                    true => machine.tell_shard(Body::Publish(publication)),
                    false => machine.broadcast(Body::Publish(publication)),
                });
                // A burst must hold up neither heartbeats nor the writing of its own frames.
                consume_budget().await;
            }
        }
    }

    async fn tick(&'static self) {
        let mut ticks = interval(Duration::from_millis(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.drive(|machine| {
                machine.configure(machine_config(&self.cluster.settings.load(), self.bus_port));
                machine.tick();
            });
        }
    }

    /// Writes nodes.conf whenever it is behind. One write covers all changes made during the one before.
    ///
    /// While it cannot be written, the node keeps serving keys, but its replies to changes and its
    /// messages wait. Stopping instead would lose everything that is only in memory.
    async fn save(&'static self, file: NodesConf, saved: watch::Sender<Revision>) {
        let file = Arc::new(file);
        let mut is_failing = false;
        loop {
            self.cluster.changed.notified().await;
            let on_disk = *saved.borrow();
            let unsaved = self.drive(|machine| {
                (machine.revision() > on_disk)
                    .then(|| (machine.revision(), nodes_conf::render(machine.topology())))
            });
            let Some((revision, text)) = unsaved else { continue };
            let writer = Arc::clone(&file);
            let outcome =
                spawn_blocking(move || writer.write(&text)).await.map_err(io::Error::other).flatten();
            match (&outcome, std::mem::replace(&mut is_failing, outcome.is_err())) {
                (Err(error), false) => {
                    tracing::error!(%error, "cannot save {file}; changes wait until it can be")
                }
                (Ok(()), true) => tracing::warn!("{file} has been saved again"),
                _ => {}
            }
            if is_failing {
                sleep(SAVE_RETRY).await;
                self.cluster.changed.notify_one();
            } else {
                saved.send_replace(revision);
                self.drive(|_| ());
            }
        }
    }
}

/// Panics if a message can be read, but not be written and read again. The input stands for a frame without its
/// signature, its length and all but one byte of its bitmap of slots.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_bus(input: &[u8]) {
    let Some((heading, [bitmap, rest @ ..])) = input.split_first_chunk::<72>() else { return };
    let mut frame =
        [b"RCmb....", &heading[..], &[*bitmap; slotwise_common::slot_set::BITMAP_LEN], rest].concat();
    let len = frame.len() as u32;
    frame[4..8].copy_from_slice(&len.to_be_bytes());
    if wire::Prefix::read(&frame).is_ok_and(wire::Prefix::is_understood)
        && let Ok(message) = wire::decode(&frame)
    {
        assert!(wire::decode(&wire::encode(&message)).is_ok());
    }
}

#[cfg(test)]
pub(super) fn frame_len(message: &Message) -> usize {
    wire::encode(message).len()
}
