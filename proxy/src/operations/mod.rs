//! What the proxy does as tasks: everything that takes more than sending a request on.

mod acl;
mod blocking;
mod clients;
mod config;
mod cross_slot;
mod exec;
mod fan_out;
mod foreign;
mod info;
mod keyspace;
mod programs;
mod pursuit;
mod scan;
mod sort;
mod span;
mod subscribe;
mod survey;
mod wait;
mod watch;

use slotwise_common::address::Address;
use slotwise_common::resp::{encode, split_request};

use crate::backend::Dialect;
use crate::client::{Client, Context, Job, Work};
use crate::routing::{Merge, Operation, Plan, Split, Traits};
use crate::worker::{Outbound, Worker};

/// The encoded reply, or the text of an error reply.
type Answer = Result<Vec<u8>, String>;

/// One client's request, being carried out.
struct Task<'a> {
    worker: &'a Worker,
    client: usize,
    dialect: Dialect,
    /// The command's name and arguments.
    request: &'a [&'a [u8]],
}

impl Task<'_> {
    fn with_client<R>(&self, work: impl FnOnce(&mut Client, &mut Context) -> R) -> R {
        self.worker.with(|core| work(&mut core.clients[self.client], &mut core.context))
    }

    fn note_writes(&self, plan: Plan) {
        self.with_client(|client, _| client.session.note_writes(plan));
    }

    fn null(&self) -> Answer {
        Ok(encode::frame(|out| encode::null(out, self.dialect.protocol)))
    }

    fn null_array(&self) -> Answer {
        Ok(encode::frame(|out| encode::null_array(out, self.dialect.protocol)))
    }
}

fn integer(value: usize) -> Answer {
    Ok(encode::frame(|out| encode::header(out, b':', value)))
}

/// Turns an error reply into `Err`.
fn checked(reply: Vec<u8>) -> Answer {
    match reply.strip_prefix(b"-") {
        Some(error) => {
            Err(String::from_utf8_lossy(error.strip_suffix(b"\r\n").unwrap_or(error)).into_owned())
        }
        None => Ok(reply),
    }
}

pub(crate) async fn run(worker: Worker, Job { client, sequence, dialect, work }: Job) {
    let reply = match work {
        Work::Pause(pause) => {
            tokio::time::sleep(pause).await;
            None
        }
        Work::Provide(node, frames) => {
            programs::provide(&worker, &node, dialect, &frames).await;
            None
        }
        Work::Divide(frame) => Some(key_by_key(&worker, dialect, &split_request(&frame)).await),
        Work::Operate(operation, frame) => {
            let task = Task { worker: &worker, client, dialect, request: &split_request(&frame) };
            let answer = Box::pin(operate(&task, operation)).await;
            Some(answer.unwrap_or_else(|error| encode::frame(|out| encode::error(out, error))))
        }
    };
    // At once, so that no message can get ahead of the confirmation of its subscription.
    worker.with(|core| {
        core.clients[client].unpark(&mut core.context, sequence, reply.as_deref());
        core.clients[client].advance(&mut core.context);
    });
}

async fn operate(task: &Task<'_>, operation: Operation) -> Answer {
    match operation {
        Operation::Acl => acl::run(task).await,
        Operation::RestrictedScript => acl::run_script(task).await,
        Operation::Blocking => blocking::run(task).await,
        Operation::ClientKill => clients::kill(task).await,
        Operation::ClientList => clients::list(task).await,
        Operation::ClientUnblock => clients::unblock(task).await,
        Operation::ConfigGet => config::get(task).await,
        Operation::ConfigSet => config::set(task).await,
        Operation::DbSize => keyspace::size(task).await,
        Operation::Exec => exec::run(task).await,
        Operation::FanOut(fan) => fan_out::run(task, fan).await,
        Operation::Flush => keyspace::flush(task).await,
        Operation::Foreign => foreign::run(task).await,
        Operation::Info => info::run(task).await,
        Operation::Keys => keyspace::keys(task).await,
        Operation::Kill => programs::kill(task).await,
        Operation::RandomKey => keyspace::random_key(task).await,
        Operation::Scan => scan::run(task).await,
        Operation::ScriptExists => programs::scripts_exist(task).await,
        Operation::Select => config::select(task).await,
        Operation::Sort => sort::run(task).await,
        Operation::Span => span::run(task).await,
        Operation::Subscribe(kind) => subscribe::run(task, kind).await,
        Operation::Wait => wait::run(task).await,
        Operation::Watch => watch::watch(task).await,
    }
}

/// Runs MGET, MSET, DEL or the like in a slot whose keys are on two nodes.
async fn key_by_key(worker: &Worker, dialect: Dialect, request: &[&[u8]]) -> Vec<u8> {
    let command = slotwise_common::command::table().resolve(request).ok();
    let (merge, traits) = command
        .and_then(|command| Some((Merge::of(command)?, Traits::of(command))))
        .unwrap_or((Merge::Sum, Traits::WRITE));
    if let Some(command) = command.filter(|_| !(request.len() - 1).is_multiple_of(merge.step())) {
        return encode::frame(|out| encode::error(out, command.wrong_arity()));
    }
    let mut parts = Vec::new();
    let split = Split::by_key(merge, traits.contains(Traits::WRITE), request, |_, part| {
        parts.push(Outbound::new(part))
    });
    let replies = worker.route_all(dialect, parts).await;
    encode::frame(|out| split.join(&replies, out))
}

/// The error for a node that a request for all of them could not reach.
fn unreachable(node: &Address, fault: &crate::backend::Fault) -> String {
    format!("ERR node {node} cannot be reached: {fault}")
}
