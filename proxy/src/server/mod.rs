//! Starts and stops the proxy.

mod driver;
mod metrics;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use slotwise_common::acl::Users;
use slotwise_common::process::{Fatal, StopSignals, raise_file_limit, run_main, start_logging};
use slotwise_common::workers::{Doors, Workers, listen};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use crate::client::{Interruption, Peer};
use crate::pubsub::{Census, run_hub};
use crate::settings::{ProxySettings, Setup};
use crate::shared::Shared;
use crate::topology::discover;
use crate::worker::{Core, Mail, Worker};

/// Messages and errands that a worker has not seen to yet. Senders wait when it is full.
const MAILBOX_LEN: usize = 1024;
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// The main thread accepts connections, answers scrapes, follows the topology and runs the pub/sub hub.
pub(crate) fn run(settings: ProxySettings) -> Result<(), Fatal> {
    if settings.seeds.is_empty() {
        return Err(Fatal("no seed is set: name a node with --seed HOST:PORT".to_owned()));
    }
    start_logging(settings.loglevel, settings.log_format);
    raise_file_limit();
    run_main(serve(settings))
}

async fn serve(settings: ProxySettings) -> Result<(), Fatal> {
    let mut signals = StopSignals::listen()?;
    let users = Users::new(&settings.requirepass, settings.aclfile.clone())?;
    let (census, changes) = Census::new();
    let shared = Shared::leak_new(Setup::load(settings)?, users, census);
    let settings = &shared.settings;
    if settings.metrics_port != 0 {
        let scrapes = listen(settings.bind, settings.metrics_port, "metrics-port")?;
        spawn_local(slotwise_common::metrics::serve(scrapes, shared));
    }
    let clients = Doors::open(settings.bind, settings.port, settings.tls_port, || {
        settings.tls_files().acceptor(settings.tls_auth_clients)
    })?;

    let channels = (0..settings.threads.0).map(|_| mpsc::channel::<Mail>(MAILBOX_LEN));
    let (mailboxes, inboxes): (Vec<_>, Vec<_>) =
        channels.map(|(mailbox, inbox)| (mailbox, Mutex::new(Some(inbox)))).unzip();
    let mailboxes = &*mailboxes.leak();
    let workers = Workers::spawn(settings.threads.0, settings.turn_interval(), move |index, incoming| {
        driver::run(Worker::new(shared, index, mailboxes), incoming, inboxes[index].lock().take())
    })?;
    spawn_local(discover(&shared.atlas, settings));
    spawn_local(run_hub(&shared.census, &shared.atlas, settings, changes, async move |worker, message| {
        let _ = mailboxes[worker].send(Box::new(move |core| core.deliver(&message))).await;
    }));
    tracing::info!(address = %settings.bind, port = settings.port, tls_port = settings.tls_port, threads = settings.threads.0, "the proxy is ready");

    tokio::select! {
        failure = workers.deal(clients) => return Err(failure),
        () = signals.received() => {}
    }
    shared.is_draining.store(true, Relaxed);
    tracing::info!(clients = shared.connected_clients.load(Relaxed), "draining");
    tokio::select! {
        () = drain(shared, mailboxes) => {}
        () = tokio::time::sleep(settings.drain_timeout.0) => tracing::warn!("stopping with requests under way (drain-timeout)"),
        () = signals.received() => {}
    }
    workers.stop().await;
    Ok(())
}

/// Answers what has been received, ends blocked commands as a timeout would, and closes every client.
async fn drain(shared: &Shared, mailboxes: &[mpsc::Sender<Mail>]) {
    let end_input = |Core { clients, context, .. }: &mut Core| {
        for (_, client) in clients.iter_mut().filter(|(_, client)| !client.input_has_ended) {
            if let Peer::Socket { socket, .. } = &client.peer {
                let _ = client.input.read_from(socket);
                client.end_input(Interruption::Timeout);
                client.touch(context);
            }
        }
    };
    while shared.connected_clients.load(Relaxed) > 0 {
        for mailbox in mailboxes {
            let _ = mailbox.send(Box::new(end_input)).await;
        }
        tokio::time::sleep(DRAIN_POLL).await;
    }
}
