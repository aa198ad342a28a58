//! Starts and stops the node, and serves its connections.

mod connection;
mod housekeeping;
mod metrics;

use std::sync::Arc;

use arc_swap::ArcSwap;
use slotwise_common::process::{Fatal, StopSignals, local_runtime, raise_file_limit, start_logging};
use slotwise_common::workers::{Incoming, Workers, listen};
use tokio::task::spawn_local;

use crate::cluster::Cluster;
use crate::node::Node;
use crate::persistence::folder::FolderLock;
use crate::scripting;
use crate::settings::NodeSettings;
use crate::store::Keyspace;

/// The main thread accepts connections, answers scrapes and runs the cluster bus; workers do the rest.
pub(crate) fn run(settings: NodeSettings) -> Result<(), Fatal> {
    start_logging(settings.loglevel);
    raise_file_limit();
    let _folder = FolderLock::acquire(&settings.dir)?;
    local_runtime()?.block_on(serve(Arc::new(settings)))
}

async fn serve(settings: Arc<NodeSettings>) -> Result<(), Fatal> {
    let mut signals = StopSignals::listen()?;
    let scrapes =
        (settings.metrics_port != 0).then(|| listen(settings.bind, settings.metrics_port, "metrics-port"));
    let scrapes = scrapes.transpose()?;
    let clients = listen(settings.bind, settings.port.get(), "port")?;

    let live_settings = Box::leak(Box::new(ArcSwap::new(Arc::clone(&settings))));
    let keyspace = Keyspace::leak_new();
    let node = Node::leak_new(live_settings, keyspace, Cluster::start(live_settings, keyspace)?);
    if let Some(listener) = scrapes {
        spawn_local(slotwise_common::metrics::serve(listener, || metrics::render(node)));
    }
    let workers = Workers::spawn(settings.threads.0, move |index, incoming| work(node, index, incoming))?;
    tracing::info!(address = %settings.bind, port = settings.port, threads = settings.threads.0, "the node is ready");

    // Workers are not waited for: they hold nothing that outlasts the process.
    tokio::select! {
        failure = workers.deal(clients) => return Err(failure),
        failure = node.cluster.failure() => return Err(failure),
        () = signals.received() => {}
        () = node.stop.notified() => {}
    }
    tracing::info!("stopping");
    Ok(())
}

async fn work(node: &'static Node, index: usize, mut incoming: Incoming) {
    scripting::spawn(housekeeping::tend_keys(node, index));
    scripting::spawn(housekeeping::tend_connections(node, index));
    while let Some(socket) = incoming.next().await {
        scripting::spawn(connection::serve(node, index, socket));
    }
}
