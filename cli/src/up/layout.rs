//! Which process gets which folder and ports.

use std::num::NonZeroU16;
use std::path::PathBuf;

use slotwise_common::address::{Address, BUS_PORT_OFFSET};
use slotwise_common::process::Fatal;
use slotwise_common::settings::{Ranged, Threads};

const DEFAULT_SHARDS: usize = 3;
const METRICS_OFFSET: u16 = 2500;
const BUS_OFFSET: usize = BUS_PORT_OFFSET as usize;

slotwise_common::settings! {
    pub(super) struct UpSettings {
        /// The folder for the cluster's state and logs. A cluster that is already there is resumed.
        dir: PathBuf = "dir", "slotwise-data", fixed;
        /// The proxy's port, for clients.
        port: NonZeroU16 = "port", "6379", fixed;
        /// The first node's port; the others follow.
        base_port: NonZeroU16 = "base-port", "7000", fixed;
        /// The number of primaries: 3 for a new cluster, unless this is set.
        shards: Option<Ranged<1, 1000>> = "shards", "", fixed;
        /// The number of replicas of each primary: 0 for a new cluster, unless this is set.
        replicas: Option<Ranged<0, 10>> = "replicas", "", fixed;
        /// The proxy's port for /metrics; the nodes' follow. It is base-port plus 2500 unless set; 0 turns all off.
        metrics_port: Option<u16> = "metrics-port", "", fixed;
        /// The number of worker threads in each process; auto is one for each core.
        threads: Threads = "threads", "1", fixed;
    }
}

/// One of the processes.
pub(super) struct Member {
    pub(super) name: String,
    /// Of a node: its shard, and 0 for the one that begins as its primary.
    pub(super) seat: (usize, usize),
    pub(super) address: Address,
    pub(super) metrics_port: u16,
    pub(super) folder: PathBuf,
}

pub(super) struct Layout {
    pub(super) proxy: Member,
    pub(super) nodes: Vec<Member>,
    pub(super) threads: usize,
    settings: UpSettings,
    replicas: usize,
}

fn name((shard, number): (usize, usize)) -> String {
    if number == 0 { format!("node-{shard}") } else { format!("node-{shard}-replica-{number}") }
}

impl Layout {
    /// Checks the ports against each other, and only then creates the folders.
    pub(super) fn plan(settings: &UpSettings) -> Result<Self, Fatal> {
        let folder = |index| settings.dir.join(format!("node-{index}"));
        let existing = (0..).take_while(|index| folder(*index).join("nodes.conf").exists()).count();
        let has_more_folders = folder(existing).exists();
        let shards = match settings.shards.map(|shards| shards.0 as usize) {
            // A start that failed halfway has left folders without a cluster in them.
            Some(shards)
                if existing > 0 && shards != existing && !(has_more_folders && shards > existing) =>
            {
                let dir = settings.dir.display();
                return Err(Fatal(format!(
                    "the cluster in {dir} has {existing} shards, not {shards} (shards); choose another dir"
                )));
            }
            Some(shards) => shards,
            None if existing > 0 => (0..).take_while(|index| folder(*index).exists()).count(),
            None => DEFAULT_SHARDS,
        };

        let existing = (1..).take_while(|number| settings.dir.join(name((0, *number))).exists()).count();
        let replicas = settings.replicas.map_or(existing, |replicas| replicas.0 as usize);
        if replicas < existing {
            let dir = settings.dir.display();
            return Err(Fatal(format!(
                "the cluster in {dir} has {existing} replicas, not {replicas} (replicas); choose another dir"
            )));
        }
        let metrics = settings
            .metrics_port
            .or(settings.base_port.get().checked_add(METRICS_OFFSET))
            .unwrap_or(u16::MAX);
        let proxy = Member {
            name: "proxy".to_owned(),
            seat: (0, 0),
            address: Address::new("127.0.0.1", settings.port.get()),
            metrics_port: metrics,
            folder: settings.dir.clone(),
        };
        let mut layout = Self {
            proxy,
            nodes: Vec::new(),
            threads: settings.threads.0,
            settings: settings.clone(),
            replicas,
        };
        layout.extend(shards)?;
        Ok(layout)
    }

    /// Adds the nodes that so many shards lack. Each keeps its place among the ports from one run to the next.
    pub(super) fn extend(&mut self, shards: usize) -> Result<(), Fatal> {
        let (dir, roll) = (&self.settings.dir, self.settings.dir.join("ports-order"));
        let known = std::fs::read_to_string(&roll).unwrap_or_default();
        let mut seats: Vec<_> =
            (0..=self.replicas).flat_map(|number| (0..shards).map(move |shard| (shard, number))).collect();
        seats.retain(|seat| self.nodes.iter().all(|node| node.seat != *seat));
        seats.sort_by_cached_key(|seat| {
            known.lines().position(|line| line == name(*seat)).unwrap_or(usize::MAX)
        });

        let count = self.nodes.len() + seats.len();
        let [port, base, metrics] =
            [self.settings.port.get(), self.settings.base_port.get(), self.proxy.metrics_port]
                .map(usize::from);
        check_ports(&[
            ("port", port..port + 1),
            ("base-port", base..base + count),
            ("base-port plus 10000, for the cluster bus", base + BUS_OFFSET..base + BUS_OFFSET + count),
            ("metrics-port", metrics..if metrics == 0 { 0 } else { metrics + count + 1 }),
        ])?;
        for seat in seats {
            let (index, folder) = (self.nodes.len(), dir.join(name(seat)));
            std::fs::create_dir_all(&folder)
                .map_err(Fatal::during(format!("cannot create {} (dir)", folder.display())))?;
            let metrics_port = if metrics == 0 { 0 } else { (metrics + index + 1) as u16 };
            self.nodes.push(Member {
                name: name(seat),
                seat,
                address: Address::new("127.0.0.1", (base + index) as u16),
                metrics_port,
                folder,
            });
        }
        let names: String = self.nodes.iter().map(|node| format!("{}\n", node.name)).collect();
        std::fs::write(&roll, names).map_err(Fatal::during(format!("cannot write {}", roll.display())))
    }

    pub(super) fn shards(&self) -> Vec<Vec<Address>> {
        let mut nodes: Vec<_> = self.nodes.iter().collect();
        nodes.sort_by_key(|node| node.seat);
        nodes
            .chunk_by(|one, next| one.seat.0 == next.seat.0)
            .map(|shard| shard.iter().map(|node| node.address.clone()).collect())
            .collect()
    }
}

fn check_ports(ranges: &[(&str, std::ops::Range<usize>)]) -> Result<(), Fatal> {
    for (index, (name, range)) in ranges.iter().enumerate() {
        if range.end > 1 << 16 {
            return Err(Fatal(format!("port {} is too high ({name})", range.end - 1)));
        }
        if let Some((other, taken)) =
            ranges[..index].iter().find(|(_, taken)| taken.start < range.end && range.start < taken.end)
        {
            return Err(Fatal(format!(
                "port {} is needed twice ({other}, and {name})",
                taken.start.max(range.start)
            )));
        }
    }
    Ok(())
}
