//! Reading from and writing to clients' sockets.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll};
use std::time::Duration;

use slotwise_common::acl::{self, Login};
use slotwise_common::buffer::ByteQueue;
use slotwise_common::process::room_for_clients;
use slotwise_common::resp::encode;
use slotwise_common::socket::Socket;
use slotwise_common::workers::Arrival;

use super::{Core, Worker};
use crate::backend::Dialect;
use crate::client::{Client, Interruption, Peer, Session};

/// How long a closing connection's input is still read, so that the close does not wipe out the last replies.
const LINGER: Duration = Duration::from_secs(1);

impl Worker {
    /// The task of one client's connection.
    pub(crate) async fn serve_client(self, arrival: Arrival) {
        let Some(socket) = arrival.open().await else { return };
        let Ok(addresses) = socket.addresses() else { return };
        let socket = Rc::new(socket);
        let id = self.shared.last_client_id.fetch_add(1, Relaxed) + 1;
        let (settings, others) = (&self.shared.settings, self.shared.connected_clients.fetch_add(1, Relaxed));
        let refusal = match others as i64 >= settings.maxclients.0.min(room_for_clients()) {
            true => Some("ERR max number of clients reached"),
            false => (settings.protected_mode && self.shared.users.is_exposed_to(addresses[0].ip()))
                .then_some(acl::PROTECTED),
        };
        let key = self.with(|core| {
            let key = core.add_client(
                Peer::Socket { socket: Rc::clone(&socket), addresses },
                id,
                Dialect::default(),
            );
            core.clients[key].session.login = Login::initial(&self.shared.users);
            if let Some(refusal) = refusal {
                core.context.stats.connections_rejected.add(1);
                encode::error(core.clients[key].output.tail(), refusal);
                core.clients[key].input_has_ended = true;
            } else {
                core.context.stats.connections_accepted.add(1);
            }
            key
        });
        poll_fn(|task| self.with(|core| core.poll_client(key, &socket, task))).await;
        self.with(|core| core.abandon_client(key));
        Box::pin(linger(&socket)).await;
        self.shared.connected_clients.fetch_sub(1, Relaxed);
    }
}

async fn linger(socket: &Socket) {
    let discard = async {
        socket.end_output().ok()?;
        loop {
            socket.readable().await.ok()?;
            match ByteQueue::default().read_from(socket) {
                Ok(1..) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => return Some(()),
            }
        }
    };
    let _ = tokio::time::timeout(LINGER, discard).await;
}

impl Core {
    pub(super) fn add_client(&mut self, peer: Peer, id: u64, dialect: Dialect) -> usize {
        let place = self.clients.vacant_entry();
        let key = place.key();
        place.insert(Client::new(key, peer, Session::new(id, dialect, self.context.now)));
        key
    }

    /// Its task is done with it. It stays until the requests that it has under way are over.
    pub(super) fn abandon_client(&mut self, key: usize) {
        let client = &mut self.clients[key];
        client.lose_peer();
        client.is_abandoned = true;
        client.touch(&mut self.context);
    }

    /// Ready when the socket is no longer needed.
    fn poll_client(&mut self, key: usize, socket: &Socket, task: &mut task::Context) -> Poll<()> {
        let client = &mut self.clients[key];
        // Input is read whatever else is stuck: many clients write a whole pipeline before they read.
        while !client.input_has_ended && socket.poll_read_ready(task).is_ready() {
            match client.input.read_from(socket) {
                Ok(1..) => {
                    client.advance(&mut self.context);
                    client.enforce_limits(&self.context);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Ok(0) | Err(_) => {
                    client.end_input(Interruption::ClientLeft);
                    client.touch(&mut self.context);
                }
            }
        }
        if !client.output.is_empty() && client.should_gather() {
            client.touch(&mut self.context);
        }
        while !client.output.is_empty()
            && (client.is_backed_up || !client.should_gather())
            && socket.poll_write_ready(task).is_ready()
        {
            client.flush();
            if !client.input.is_empty() {
                client.touch(&mut self.context);
            }
        }
        if matches!(client.peer, Peer::Gone) || client.is_finished() {
            return Poll::Ready(());
        }
        if client.waker.is_none() {
            client.waker = Some(task.waker().clone());
        }
        Poll::Pending
    }

    /// Sees to the clients that were touched in this turn. `turn` is spare room for the list.
    pub(crate) fn settle_clients(&mut self, turn: &mut Vec<usize>) {
        std::mem::swap(turn, &mut self.context.touched);
        for key in turn.drain(..) {
            let client = &mut self.clients[key];
            client.is_listed = false;
            client.advance(&mut self.context);
            let can_write = !client.output.is_empty() && !client.is_backed_up;
            if can_write && client.should_gather() {
                self.gathering.extend((!std::mem::replace(&mut client.is_gathering, true)).then_some(key));
            } else if can_write {
                let had_room = client.has_room(&self.context);
                client.flush_or_wake();
                if !had_room && client.has_room(&self.context) {
                    client.touch(&mut self.context);
                }
            }
            client.enforce_limits(&self.context);
            if client.is_finished() {
                client.wake();
                if client.is_abandoned && !client.is_listed {
                    self.clients.remove(key).session.release(&mut self.context, key);
                }
            }
        }
    }

    pub(crate) fn is_gathering(&self) -> bool {
        !self.gathering.is_empty()
    }

    /// Writes the replies that have waited long enough for the ones behind them.
    pub(crate) fn flush_gathered(&mut self) {
        for key in self.gathering.drain(..) {
            if let Some(client) = self.clients.get_mut(key) {
                client.is_gathering = false;
                client.flush_or_wake();
            }
        }
    }
}

impl Client {
    fn flush(&mut self) {
        if let Peer::Socket { socket, .. } = &self.peer
            && self.output.write_to(socket).is_err()
        {
            self.lose_peer();
        }
        self.is_backed_up = !self.output.is_empty() && matches!(self.peer, Peer::Socket { .. });
    }

    /// What the socket does not take now is left to the client's own task.
    fn flush_or_wake(&mut self) {
        self.flush();
        if !self.output.is_empty() {
            self.wake();
        }
    }
}
