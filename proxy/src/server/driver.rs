//! A worker's own tasks: taking connections and mail, ending each turn, and watching the clock.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use slotwise_common::workers::Incoming;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use crate::operations;
use crate::worker::{Mail, Worker};

/// The longest that a reply waits for the ones behind it, so that they take one write.
const GATHERING_TIME: Duration = Duration::from_millis(1);
const INSPECTION_PERIOD: Duration = Duration::from_millis(100);

pub(super) async fn run(worker: Worker, mut incoming: Incoming, inbox: Option<mpsc::Receiver<Mail>>) {
    spawn_local(end_turns(worker.clone()));
    spawn_local(inspect(worker.clone()));
    if let Some(mut inbox) = inbox {
        let worker = worker.clone();
        spawn_local(async move {
            while let Some(mail) = inbox.recv().await {
                worker.with(mail);
            }
        });
    }
    while let Some(arrival) = incoming.recv().await {
        spawn_local(worker.clone().serve_client(arrival));
    }
}

/// Being woken puts this task behind all that are ready, so it sees the whole turn's work at once.
async fn end_turns(worker: Worker) {
    let (mut turn, mut timer, mut is_timing) = (Vec::new(), pin!(tokio::time::sleep(Duration::ZERO)), false);
    poll_fn(|task| {
        worker.with(|core| {
            core.context.links.driver = Some(task.waker().clone());
            core.settle_clients(&mut turn);
            for link in core.context.links.unstarted.drain(..) {
                spawn_local(worker.clone().run_link(link));
            }
            for job in core.context.jobs.drain(..) {
                spawn_local(operations::run(worker.clone(), job));
            }
            if core.is_gathering() && !std::mem::replace(&mut is_timing, true) {
                timer.as_mut().reset((core.context.now + GATHERING_TIME).into());
            }
            if is_timing && timer.as_mut().poll(task).is_ready() {
                is_timing = false;
                core.flush_gathered();
            }
        });
        Poll::Pending
    })
    .await
}

async fn inspect(worker: Worker) {
    loop {
        tokio::time::sleep(INSPECTION_PERIOD).await;
        worker.with(|core| {
            let context = &mut core.context;
            context.links.inspect(context.now, context.shared.settings.backend_timeout.0);
            context.idle_connections.prune(|node| context.links.topology.member(node).is_some());
        });
    }
}
