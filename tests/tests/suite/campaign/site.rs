//! Three shards with a replica each, and two proxies, each on a host of its own.

use std::net::{SocketAddr, TcpStream};

use slotwise_tests::{Client, Process, slotwise, wait_until};
use tempfile::TempDir;

use super::Durability;
use super::network::Network;

pub const NODES: usize = 6;
pub const HOSTS: usize = NODES + 2;
const PORT: u16 = 6379;
/// What stays once it has been used: each worker's and each proxy's links, the backlog, Lua and the buffer pools.
const LASTING_DESCRIPTORS: usize = 3 * NODES;
const LASTING_BYTES: u64 = 12 << 20;

pub struct Site {
    pub processes: Vec<Process>,
    pub network: Network,
    folder: TempDir,
    durability: Durability,
}

#[derive(Debug)]
pub struct Usage {
    descriptors: usize,
    bytes: u64,
}

/// Runs `slotwise cluster`, and gives what it has printed.
pub fn tool(seed: &SocketAddr, args: &str) -> Result<String, String> {
    let output =
        slotwise().args(["cluster", "--seed", &seed.to_string()]).args(args.split(' ')).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!text.contains("panicked"), "{text}");
    if output.status.success() { Ok(text) } else { Err(text) }
}

impl Site {
    pub fn start(durability: Durability) -> Self {
        let mut site = Self {
            processes: Vec::new(),
            network: Network::new(HOSTS),
            folder: tempfile::tempdir().unwrap(),
            durability,
        };
        site.processes = (0..HOSTS).map(|host| site.launch(host)).collect();
        let addresses = site.nodes().map(|node| node.to_string()).join(" ");
        tool(&site.address(0), &format!("create {addresses} --replicas 1 --yes")).unwrap();
        site.wait_until_whole();
        site
    }

    pub fn launch(&self, host: usize) -> Process {
        let role = match self.durability {
            _ if host >= NODES => format!("proxy --seed {} --seed {}", self.address(0), self.address(1)),
            Durability::Replicated => "node --appendonly yes --min-replicas-to-ack 1".to_owned(),
            Durability::Logged => {
                "node --appendonly yes --appendfsync always --cluster-replica-no-failover yes".to_owned()
            }
            Durability::Asynchronous => "node --appendonly yes".to_owned(),
        };
        let (mut command, folder) = (
            self.network.command_on(host, slotwise().get_program()),
            self.folder.path().join(host.to_string()),
        );
        std::fs::create_dir_all(&folder).unwrap();
        command.current_dir(&folder).args(
            format!(
                "{role} --bind {} --port {PORT} --threads 2 --protected-mode no",
                self.network.address(host)
            )
            .split(' '),
        );
        if host < NODES {
            command.args("--cluster-node-timeout 2000 --cross-slot-timeout 2000 --repl-backlog-size 1mb --auto-aof-rewrite-min-size 200kb".split(' '));
        }
        let process = Process::spawn(command, &folder.join("output.log"));
        wait_until("a server to listen", || TcpStream::connect(self.address(host)).is_ok());
        process
    }

    fn address(&self, host: usize) -> SocketAddr {
        (self.network.address(host), PORT).into()
    }

    pub fn nodes(&self) -> [SocketAddr; NODES] {
        std::array::from_fn(|host| self.address(host))
    }

    pub fn proxies(&self) -> [SocketAddr; 2] {
        [NODES, NODES + 1].map(|host| self.address(host))
    }

    fn client(&self, host: usize) -> Client {
        Client::over(TcpStream::connect(self.address(host)).unwrap())
    }

    /// Faults come one at a time, as the promises are for that.
    pub fn wait_until_whole(&self) {
        wait_until("every shard to have its replica again", || {
            let states: Vec<_> = (0..NODES)
                .map(|host| {
                    self.client(host).pipeline("CLUSTER INFO\nINFO replication\nCLUSTER NODES").to_string()
                })
                .collect();
            let count = |mark| states.iter().filter(|state| state.contains(mark)).count();
            ["cluster_state:ok", "state=online", "master_link_status:up", ",fail"].map(count)
                == [NODES, NODES / 2, NODES / 2, 0]
        });
    }

    pub fn assert_none_has_crashed(&mut self) {
        for process in &mut self.processes {
            assert!(process.exit_status().is_none() && !process.output().contains("panicked"));
        }
    }

    pub fn usage(&self) -> Vec<Usage> {
        let usage = |(host, process): (usize, &Process)| Usage {
            descriptors: std::fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().count(),
            // A proxy's INFO has the nodes' memory.
            bytes: if host < NODES {
                self.client(host).field("INFO memory", "used_memory").parse().unwrap()
            } else {
                process.memory("RssAnon")
            },
        };
        self.processes.iter().enumerate().map(usage).collect()
    }

    pub fn wait_until_back_at(&self, start: &[Usage]) {
        self.client(NODES).ok("FLUSHALL");
        let is_back = |(now, start): (&Usage, &Usage)| {
            now.descriptors <= start.descriptors + LASTING_DESCRIPTORS
                && now.bytes <= start.bytes + LASTING_BYTES
        };
        let began = std::time::Instant::now();
        wait_until("memory and descriptors to return", || {
            self.usage().iter().zip(start).all(is_back) || began.elapsed().as_secs() > 80
        });
        let end = self.usage();
        println!("at the start: {start:?}\nat the end: {end:?}");
        assert!(end.iter().zip(start).all(is_back));
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.folder.disable_cleanup(std::thread::panicking());
        if std::thread::panicking() {
            eprintln!("the logs and the data are in {}", self.folder.path().display());
        }
    }
}
