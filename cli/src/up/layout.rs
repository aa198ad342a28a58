//! Which process gets which folder and ports.

use std::num::NonZeroU16;
use std::path::PathBuf;

use slotwise_common::address::Address;
use slotwise_common::process::Fatal;
use slotwise_common::settings::{Ranged, Threads};

const DEFAULT_SHARDS: usize = 3;
const METRICS_OFFSET: usize = 2500;
const BUS_OFFSET: usize = 10_000;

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
    pub(super) address: Address,
    pub(super) metrics_port: u16,
    pub(super) folder: PathBuf,
}

pub(super) struct Layout {
    pub(super) proxy: Member,
    /// Node `n` belongs to shard `n % shards`. The first of each begins as its primary.
    pub(super) nodes: Vec<Member>,
    pub(super) shards: usize,
    pub(super) threads: usize,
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

        let name = |index: usize| match index / shards {
            0 => format!("node-{index}"),
            number => format!("node-{}-replica-{number}", index % shards),
        };
        let existing = (1..).take_while(|number| settings.dir.join(name(number * shards)).exists()).count();
        let replicas = settings.replicas.map_or(existing, |replicas| replicas.0 as usize);
        if replicas < existing {
            let dir = settings.dir.display();
            return Err(Fatal(format!(
                "the cluster in {dir} has {existing} replicas, not {replicas} (replicas); choose another dir"
            )));
        }
        let count = shards * (1 + replicas);

        let base = usize::from(settings.base_port.get());
        let metrics = settings.metrics_port.map_or(base + METRICS_OFFSET, usize::from);
        let port = usize::from(settings.port.get());
        check_ports(&[
            ("port", port..port + 1),
            ("base-port", base..base + count),
            ("base-port plus 10000, for the cluster bus", base + BUS_OFFSET..base + BUS_OFFSET + count),
            ("metrics-port", metrics..if metrics == 0 { 0 } else { metrics + count + 1 }),
        ])?;
        let member = |name, port: usize, metrics_index: usize, folder| Member {
            name,
            address: Address::new("127.0.0.1", port as u16),
            metrics_port: if metrics == 0 { 0 } else { (metrics + metrics_index) as u16 },
            folder,
        };
        let nodes: Vec<_> = (0..count)
            .map(|index| member(name(index), base + index, index + 1, settings.dir.join(name(index))))
            .collect();
        for Member { folder, .. } in &nodes {
            std::fs::create_dir_all(folder)
                .map_err(Fatal::during(format!("cannot create {} (dir)", folder.display())))?;
        }
        Ok(Self {
            proxy: member("proxy".to_owned(), port, 0, settings.dir.clone()),
            nodes,
            shards,
            threads: settings.threads.0,
        })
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
