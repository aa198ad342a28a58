//! `slotwise up`: a local cluster and a proxy, as child processes.

mod child;
mod formation;
mod layout;

use std::ffi::OsString;

use child::Child;
pub(crate) use child::{CHILD_COMMAND, stop_with_parent};
use futures_util::future::{join_all, select_all, try_join_all};
use layout::{Layout, UpSettings};
use slotwise_common::process::{Fatal, StopSignals, local_runtime};

use crate::say;

pub(crate) fn run(flags: Vec<OsString>) -> Result<(), Fatal> {
    let about = "Runs a local cluster and a proxy in front of it, until Ctrl-C.";
    let layout = Layout::plan(&slotwise_common::settings::load::<UpSettings>("slotwise up", about, flags)?)?;
    local_runtime()?.block_on(async {
        let mut signals = StopSignals::listen()?;
        let (mut nodes, mut proxy) = (Vec::new(), None);
        let outcome = tokio::select! {
            outcome = operate(&layout, &mut nodes, &mut proxy) => outcome,
            () = signals.received() => Ok(()),
        };
        // The proxy first, so that it can finish what its clients have sent.
        join_all(proxy.into_iter().map(Child::stop)).await;
        join_all(nodes.into_iter().map(Child::stop)).await;
        outcome
    })
}

/// Starts everything, and returns only if that fails or the proxy ends.
async fn operate(layout: &Layout, nodes: &mut Vec<Child>, proxy: &mut Option<Child>) -> Result<(), Fatal> {
    for member in &layout.nodes {
        nodes.push(Child::spawn(
            member,
            "node",
            ["--appendonly", "yes", "--save", "", "--dir"]
                .map(OsString::from)
                .into_iter()
                .chain([member.folder.clone().into()])
                .collect(),
            layout.threads,
        )?);
    }
    let mut connections = try_join_all(nodes.iter_mut().map(Child::connect)).await?;
    let is_new =
        formation::form(layout, &mut connections).await.map_err(Fatal::during("cannot form the cluster"))?;
    drop(connections);

    let seeds = layout.nodes.iter().map(|node| node.address.to_string().into());
    let proxy = proxy.insert(Child::spawn(
        &layout.proxy,
        "proxy",
        ["--seed".into()].into_iter().chain(seeds).collect(),
        layout.threads,
    )?);
    proxy.connect().await?;
    say(&welcome(layout, is_new));

    // Losing a node is part of trying a cluster out, so the rest goes on.
    while !nodes.is_empty() {
        let ended = tokio::select! {
            failure = proxy.failure() => return Err(failure),
            (failure, index, _) = select_all(nodes.iter_mut().map(|node| Box::pin(node.failure()))) => {
                say(&failure.to_string());
                index
            }
        };
        nodes.remove(ended);
    }
    Err(Fatal("every node has ended".to_owned()))
}

fn welcome(layout: &Layout, is_new: bool) -> String {
    let (port, first) = (layout.proxy.address.port, &layout.nodes[0].address);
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
         Move slots while a client is busy, and see that it notices nothing:\n\n  \
         redis-benchmark -p {port} -t set,incr -r 100000 -n 2000000 -P 16 -q\n  \
         redis-cli --cluster reshard {first}\n\n\
         Ctrl-C stops everything. The keys are kept, and are there again at the next start.",
        if is_new { "formed a" } else { "resumed the" },
        layout.proxy.folder.display(),
        layout.proxy.address,
        addresses.join("  "),
    )
}
