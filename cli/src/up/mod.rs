//! `slotwise up`: a local cluster and a proxy, as child processes.

mod child;
mod growth;
mod layout;

use std::ffi::OsString;

use child::Child;
pub(crate) use child::{CHILD_COMMAND, stop_with_parent};
use futures_util::future::{join_all, select_all, try_join_all};
use growth::Requests;
pub(crate) use growth::ask_for_shards;
use layout::{Layout, UpSettings};
use slotwise_common::process::{Fatal, StopSignals, local_runtime};

use crate::cluster::formation::{self, Seat};
use crate::cluster::peer::Peer;
use crate::say;

pub(crate) fn run(flags: Vec<OsString>) -> Result<(), Fatal> {
    let about = "Runs a local cluster and a proxy in front of it, until Ctrl-C.";
    let mut layout =
        Layout::plan(&slotwise_common::settings::load::<UpSettings>("slotwise up", about, flags)?)?;
    local_runtime()?.block_on(async {
        let mut signals = StopSignals::listen()?;
        let (mut nodes, mut proxy) = (Vec::new(), None);
        let outcome = tokio::select! {
            outcome = operate(&mut layout, &mut nodes, &mut proxy) => outcome,
            () = signals.received() => Ok(()),
        };
        // The proxy first, so that it can finish what its clients have sent.
        join_all(proxy.into_iter().map(Child::stop)).await;
        join_all(nodes.into_iter().map(Child::stop)).await;
        outcome
    })
}

/// Starts the layout's nodes from `first` on, and waits until they answer.
async fn start_nodes(layout: &Layout, first: usize, nodes: &mut Vec<Child>) -> Result<(), Fatal> {
    let running = nodes.len();
    for member in &layout.nodes[first..] {
        let flags = ["--appendonly", "yes", "--save", "", "--dir"].map(OsString::from).into_iter();
        nodes.push(Child::spawn(
            member,
            "node",
            flags.chain([member.folder.clone().into()]).collect(),
            layout.threads,
        )?);
    }
    try_join_all(nodes[running..].iter_mut().map(Child::connect)).await.map(drop)
}

/// Starts everything, and returns only if that fails or the proxy ends.
async fn operate(
    layout: &mut Layout,
    nodes: &mut Vec<Child>,
    proxy: &mut Option<Child>,
) -> Result<(), Fatal> {
    start_nodes(layout, 0, nodes).await?;
    let seats = layout.nodes.iter().map(|node| Seat {
        peer: Peer::at(&node.address),
        shard: node.seat.0,
        is_founder: node.seat.1 == 0,
    });
    let is_new = formation::form(&seats.collect::<Vec<_>>())
        .await
        .map_err(Fatal::during("cannot form the cluster"))?;

    let seeds = layout.nodes.iter().map(|node| node.address.to_string().into());
    let proxy = proxy.insert(Child::spawn(
        &layout.proxy,
        "proxy",
        ["--seed".into()].into_iter().chain(seeds).collect(),
        layout.threads,
    )?);
    proxy.connect().await?;
    let requests = Requests::listen(&layout.proxy.folder);
    say(&welcome(layout, is_new));

    // Losing a node is part of trying a cluster out, so the rest goes on.
    while !nodes.is_empty() {
        let event = tokio::select! {
            failure = proxy.failure() => return Err(failure),
            request = requests.next() => Ok(request),
            (failure, index, _) = select_all(nodes.iter_mut().map(|node| Box::pin(node.failure()))) => Err((failure, index)),
        };
        match event {
            Ok(request) => {
                let first = layout.nodes.len();
                let grown = async {
                    layout.extend(request.shards)?;
                    start_nodes(layout, first, nodes).await
                }
                .await;
                request.answer(grown.map(|()| layout.shards()).map_err(|failure| failure.0)).await;
            }
            Err((failure, index)) => {
                say(&failure.to_string());
                nodes.remove(index);
            }
        }
    }
    Err(Fatal("every node has ended".to_owned()))
}

fn welcome(layout: &Layout, is_new: bool) -> String {
    let port = layout.proxy.address.port;
    let addresses: Vec<_> = layout.nodes.iter().map(|node| node.address.to_string()).collect();
    let metrics = match layout.proxy.metrics_port {
        0 => "off".to_owned(),
        port => format!("http://127.0.0.1:{port}/metrics (the proxy; the nodes follow on the next ports)"),
    };
    format!(
        "Slotwise is up: {} cluster in {}\n\n  \
         proxy    {}\n  \
         nodes    {}\n  \
         metrics  {metrics}\n\n\
         Connect any Redis client to the proxy:\n\n  \
         redis-cli -p {port} SET greeting hello\n\n\
         Add a shard while a client is busy, and see that it notices nothing:\n\n  \
         redis-benchmark -p {port} -t set,incr -r 100000 -n 2000000 -P 16 -q\n  \
         slotwise cluster grow --shards {} --dir {}\n\n\
         Ctrl-C stops everything. The keys are kept, and are there again at the next start.",
        if is_new { "formed a" } else { "resumed the" },
        layout.proxy.folder.display(),
        layout.proxy.address,
        addresses.join("  "),
        layout.shards().len() + 1,
        layout.proxy.folder.display(),
    )
}
