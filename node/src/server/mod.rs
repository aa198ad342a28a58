//! Starts and stops the node, and serves its connections.

mod connection;
mod follower;
mod housekeeping;
mod importer;
mod metrics;
mod participation;
mod recovery;
mod shutdown;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use slotwise_common::process::{Fatal, StopSignals, raise_file_limit, run_main, start_logging};
use slotwise_common::workers::{Doors, Incoming, Workers, listen};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::spawn_local;

use crate::cluster::{Cluster, Unstarted};
use crate::journal::Journal;
use crate::migration::{handoffs, settlement};
use crate::node::Node;
use crate::persistence::folder::FolderLock;
use crate::persistence::keeper;
use crate::replication::steward;
use crate::scripting;
use crate::security::Security;
use crate::settings::NodeSettings;
use crate::store::Keyspace;

/// For this long the first clients wait for the data to be loaded. After that they get LOADING.
const LOADING_GRACE: Duration = Duration::from_secs(1);
/// Loading a library runs Lua, which may go deep.
const FOLLOWER_STACK_BYTES: usize = 16 << 20;

/// The main thread accepts connections, answers scrapes and runs the cluster bus; workers do the rest.
pub(crate) fn run(settings: NodeSettings) -> Result<(), Fatal> {
    start_logging(settings.loglevel, settings.log_format);
    raise_file_limit();
    let folder = FolderLock::acquire(&settings.dir)?;
    // Other threads may be writing until the process has ended.
    std::mem::forget(folder);
    run_main(serve(Arc::new(settings)))
}

async fn serve(settings: Arc<NodeSettings>) -> Result<(), Fatal> {
    let signals = StopSignals::listen()?;
    // A file that reaches its size limit is then like a full disk, and does not end the process.
    let _oversize = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));
    let scrapes =
        (settings.metrics_port != 0).then(|| listen(settings.bind, settings.metrics_port, "metrics-port"));
    let scrapes = scrapes.transpose()?;
    let security = Security::load(&settings)?;
    let clients = Doors::open(settings.bind, settings.port, settings.tls_port, || {
        settings.tls_files().acceptor(settings.tls_auth_clients)
    })?;

    let live_settings = Box::leak(Box::new(ArcSwap::new(Arc::clone(&settings))));
    let keyspace = Keyspace::leak_new();
    keyspace.set_loading(true);
    let (journal, pause) =
        (Journal::leak_new(keyspace, settings.repl_backlog_size.0), &*Box::leak(Box::default()));
    let (cluster, bus) =
        Cluster::open(live_settings, keyspace, journal, pause, security.between_nodes.clone())?;
    let (stop, stops) = mpsc::channel(1);
    let node = Node::leak_new(live_settings, keyspace, journal, pause, cluster, security, stop);
    if let Some(listener) = scrapes {
        spawn_local(slotwise_common::metrics::serve(listener, node));
    }
    let workers = Workers::spawn(settings.threads.0, settings.turn_interval(), move |index, incoming| {
        work(node, index, incoming)
    })?;

    let is_ready = Notify::new();
    let live = async {
        start(node, bus).await?;
        tracing::info!(address = %settings.bind, port = settings.port, tls_port = settings.tls_port, threads = settings.threads.0, "the node is ready");
        is_ready.notify_one();
        Err(node.cluster.failure().await)
    };
    let deal = async {
        let _ = tokio::time::timeout(LOADING_GRACE, is_ready.notified()).await;
        workers.deal(clients).await
    };
    // Workers are not waited for: they hold nothing that outlasts the process.
    tokio::select! {
        failure = live => failure,
        failure = deal => Err(failure),
        outcome = shutdown::when_asked(node, signals, stops) => outcome,
    }
}

/// One thread loads the data, and then follows whichever primary the node has.
async fn start(node: &'static Node, bus: Unstarted) -> Result<(), Fatal> {
    let ((report, loaded), (release, released)) = (oneshot::channel(), oneshot::channel());
    let thread = std::thread::Builder::new().name("follower".into()).stack_size(FOLLOWER_STACK_BYTES);
    let runtime = move || {
        let _ = report.send(recovery::restore(node));
        if released.blocking_recv().is_ok() {
            follower::run(node);
        }
    };
    thread.spawn(runtime).map_err(Fatal::during("cannot start a thread"))?;
    let offset = loaded.await.map_err(Fatal::during("cannot load the data"))??;
    node.cluster.start(bus, offset)?;
    keeper::start(node).map_err(Fatal::during("cannot start a thread"))?;
    node.keyspace.set_loading(false);
    let _ = release.send(());
    Ok(())
}

async fn work(node: &'static Node, index: usize, mut incoming: Incoming) {
    scripting::spawn(housekeeping::tend_keys(node, index));
    scripting::spawn(housekeeping::tend_connections(node, index));
    if index == 0 {
        scripting::spawn(steward::tend_replicas(node));
        scripting::spawn(steward::pause_for_failovers(node));
        scripting::spawn(settlement::tend(node));
        scripting::spawn(handoffs::tend(node));
        scripting::spawn(crate::commands::recover_transactions(node, &node.stats.workers()[index]));
    }
    while let Some(arrival) = incoming.recv().await {
        scripting::spawn(connection::serve(node, index, arrival));
    }
}
