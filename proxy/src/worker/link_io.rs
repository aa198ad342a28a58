//! The task behind each shared link: it writes what has been queued and hands out the replies.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::task::{self, Poll};
use std::time::Duration;

use slotwise_common::buffer::ByteQueue;
use slotwise_common::resp::{MalformedReply, ReplyScanner};
use slotwise_common::socket::Socket;

use super::{Core, Worker};
use crate::backend::{Asker, Fault, LinkId, PrivateConnection};
use crate::settings::ReadFrom;

/// A failed attempt to connect takes at least this long, which bounds the rate of attempts.
const CONNECT_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Replies {
    input: ByteQueue,
    scanner: ReplyScanner,
}

impl Worker {
    pub(crate) async fn run_link(self, id: LinkId) {
        let (node, dialect, stats) = self.with(|core| {
            (core.context.links[id].node.clone(), core.context.links[id].dialect, core.context.stats)
        });
        let open = async {
            let mut connection = PrivateConnection::open(&node, dialect, &self.shared.settings).await?;
            if self.shared.settings.read_from == ReadFrom::Replica {
                connection.call(&["READONLY"]).await?;
            }
            Ok::<_, Fault>(connection)
        };
        let fault = match open.await {
            Ok(connection) => {
                let (socket, mut replies) = (connection.wire.into_socket(), Replies::default());
                stats.backend_connections.add(1);
                let fault =
                    poll_fn(|task| self.with(|core| core.poll_link(id, &socket, &mut replies, task))).await;
                stats.backend_connections.subtract(1);
                tracing::info!(%node, "a connection to a node ended: {fault}");
                fault
            }
            Err(fault) => {
                tokio::time::sleep(CONNECT_PAUSE).await;
                fault
            }
        };
        self.shared.atlas.suspect(&node);
        self.with(|core| core.fail_link(id, &fault));
    }
}

impl Core {
    /// Ready when the link is of no more use.
    fn poll_link(
        &mut self,
        id: LinkId,
        socket: &Socket,
        replies: &mut Replies,
        task: &mut task::Context,
    ) -> Poll<Fault> {
        while socket.poll_read_ready(task).is_ready() {
            match replies.input.read_from(socket) {
                Ok(0) => return Poll::Ready(Fault::Unreachable("it closed the connection".to_owned())),
                Ok(_) => {
                    if let Err(error) = self.hand_out(id, replies) {
                        return Poll::Ready(Fault::Unreachable(error.to_string()));
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(error.into()),
            }
        }
        let link = &mut self.context.links[id];
        if let Some(fault) = link.verdict.take() {
            return Poll::Ready(fault);
        }
        while link.has_output() && socket.poll_write_ready(task).is_ready() {
            let outcome =
                link.write_to(socket, |lender| self.clients[lender.client].request(lender.sequence));
            if let Err(error) = outcome {
                return Poll::Ready(error.into());
            }
        }
        if link.waker.is_none() {
            link.waker = Some(task.waker().clone());
        }
        Poll::Pending
    }

    fn hand_out(
        &mut self,
        id: LinkId,
        Replies { input, scanner }: &mut Replies,
    ) -> Result<(), MalformedReply> {
        self.context.links[id].note_alive();
        let mut rest = input.pending();
        while let Some(len) = scanner.scan(rest)? {
            let (reply, later) = rest.split_at(len);
            rest = later;
            let link = &mut self.context.links[id];
            let ticket = link.tickets.front_mut().ok_or(MalformedReply)?;
            ticket.replies_left -= 1;
            if ticket.replies_left > 0 {
                if let (Asker::Client { client, sequence }, [b'-', ..]) = (&ticket.asker, reply) {
                    self.clients[*client].on_early_error(*sequence, &link.node, reply);
                }
                continue;
            }
            let ticket = link.tickets.pop_front().ok_or(MalformedReply)?;
            // A node answers early only to hang up, and the reply takes the place of what was left to write.
            let is_early = !link.has_written(&ticket);
            match ticket.asker {
                Asker::Client { client, sequence } => {
                    self.clients[client].on_reply(&mut self.context, sequence, id, reply)
                }
                Asker::Task(task) => drop(task.send(Ok(reply.to_vec()))),
            }
            if is_early {
                return Err(MalformedReply);
            }
        }
        input.consume(input.len() - rest.len());
        Ok(())
    }

    fn fail_link(&mut self, id: LinkId, fault: &Fault) {
        let mut link = self.context.links.remove(id);
        while let Some(ticket) = link.tickets.pop_front() {
            let may_have_arrived = link.has_written(&ticket);
            match ticket.asker {
                Asker::Client { client, sequence } => {
                    self.clients[client].on_link_lost(
                        &mut self.context,
                        sequence,
                        &link.node,
                        fault,
                        may_have_arrived,
                    );
                }
                Asker::Task(task) => drop(task.send(Err(fault.clone()))),
            }
        }
    }
}
