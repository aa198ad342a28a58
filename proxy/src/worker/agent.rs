//! How the proxy's own tasks send requests.

use std::future::poll_fn;
use std::task::Poll;

use slotwise_common::address::Address;
use slotwise_common::resp::{ReplyScanner, encode};
use tokio::sync::oneshot;

use super::Worker;
use crate::backend::{Asker, Dialect, Fault, PrivateConnection};
use crate::client::Peer;
use crate::routing::{Plan, Traits};

/// One request, or a transaction, of which only the last reply counts.
#[derive(Clone, Debug)]
pub(crate) struct Outbound {
    pub(crate) frames: Vec<u8>,
    pub(crate) replies: u32,
    pub(crate) plan: Plan,
}

impl Outbound {
    pub(crate) fn new<T: AsRef<[u8]>>(args: &[T]) -> Self {
        let args: Vec<_> = args.iter().map(T::as_ref).collect();
        Self {
            frames: encode::frame(|out| encode::request(out, &args)),
            replies: 1,
            plan: Plan::for_request(&args),
        }
    }

    /// `commands` between MULTI and EXEC.
    pub(crate) fn transaction(commands: impl IntoIterator<Item = Self>) -> Self {
        let plan = Plan { slot: None, traits: Traits::BARRIER };
        let mut whole = Self { frames: encode::MULTI.to_vec(), replies: 2, plan };
        for command in commands {
            whole.frames.extend(command.frames);
            whole.replies += command.replies;
            whole.plan.slot = whole.plan.slot.or(command.plan.slot);
            whole.plan.traits |= command.plan.traits & Traits::WRITE;
        }
        whole.frames.extend(encode::EXEC);
        whole
    }
}

/// Gives a task's client up when the task is done or cancelled.
struct Agent<'a>(&'a Worker, usize);

impl Drop for Agent<'_> {
    fn drop(&mut self) {
        self.0.with(|core| core.abandon_client(self.1));
    }
}

impl Worker {
    /// Sends requests as a client would, with all its redirects, retries and order, and gives their replies.
    pub(crate) async fn route_all(&self, dialect: Dialect, requests: Vec<Outbound>) -> Vec<Vec<u8>> {
        let agent = Agent(self, self.with(|core| core.add_client(Peer::Task, 0, dialect)));
        self.with(|core| {
            for Outbound { frames, replies, plan } in &requests {
                core.clients[agent.1].submit(
                    &mut core.context,
                    |bytes| bytes.extend(frames),
                    *replies,
                    *plan,
                );
            }
            core.clients[agent.1].touch(&mut core.context);
        });
        let mut replies = Vec::new();
        poll_fn(|task| {
            self.with(|core| {
                let client = &mut core.clients[agent.1];
                while let Ok(Some(len)) = ReplyScanner::default().scan(client.output.pending()) {
                    replies.push(client.output.pending()[..len].to_vec());
                    client.output.consume(len);
                }
                client.waker = Some(task.waker().clone());
                if replies.len() >= requests.len() { Poll::Ready(()) } else { Poll::Pending }
            })
        })
        .await;
        replies
    }

    pub(crate) async fn route(&self, dialect: Dialect, request: Outbound) -> Vec<u8> {
        self.route_all(dialect, vec![request]).await.pop().unwrap_or_default()
    }

    /// Sends a request to one node over the shared link, once. It is queued before this returns.
    pub(crate) fn ask(
        &self,
        node: &Address,
        dialect: Dialect,
        request: &Outbound,
    ) -> impl Future<Output = Result<Vec<u8>, Fault>> + use<> {
        let (answer, answered) = oneshot::channel();
        self.with(|core| {
            let link = core.context.links.link_to(node, dialect);
            core.context.links[link].send(Asker::Task(answer), &request.frames, request.replies, false);
        });
        async {
            answered.await.unwrap_or_else(|_| Err(Fault::Unreachable("the proxy is stopping".to_owned())))
        }
    }

    pub(crate) async fn private_connection(
        &self,
        node: &Address,
        dialect: Dialect,
    ) -> Result<PrivateConnection, Fault> {
        match self.with(|core| core.context.idle_connections.take(node, dialect)) {
            Some(mut connection) => connection.prepare(dialect).await.map(|()| connection),
            None => PrivateConnection::open(node, dialect, &self.shared.settings).await,
        }
    }

    /// Takes back a private connection that owes no replies.
    pub(crate) fn release(&self, connection: PrivateConnection) {
        self.with(|core| core.context.idle_connections.put(connection));
    }
}
