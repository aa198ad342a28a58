//! One node, peer or proxy on loopback.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Client, Ports, Process, Value, slotwise, wait_until};

/// Whose node it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Slotwise,
    Valkey,
    Redis,
}

pub struct Server {
    // Declared first, so that it ends before its folder and ports are given up.
    pub process: Process,
    pub port: u16,
    pub folder: TempDir,
    /// What `client` does with each new connection, such as logging in.
    pub entrance: Box<dyn Fn(Client) -> Client + Send + Sync>,
    command: Box<dyn Fn() -> Command + Send + Sync>,
    _ports: Ports,
}

impl Server {
    /// A cluster node that knows no other and has no slots. `flags` are split at spaces, and may say `PORT` for its port.
    pub fn node(kind: Kind, flags: &str) -> Self {
        let defaults = match kind {
            Kind::Slotwise => "--threads 2",
            Kind::Valkey => "--cluster-enabled yes --cluster-databases 16 --repl-diskless-sync-delay 0",
            Kind::Redis => "--cluster-enabled yes --repl-diskless-sync-delay 0",
        };
        Self::start_node(kind, format!("{defaults} --cluster-allow-replica-migration no {flags}"))
    }

    /// A node that owns every slot and is serving.
    pub fn owning_all_slots(kind: Kind, flags: &str) -> Self {
        let server = Self::node(kind, flags);
        server.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
        server.wait_until_cluster_is_up();
        server
    }

    /// A peer that is not in cluster mode.
    pub fn standalone(kind: Kind, flags: &str) -> Self {
        Self::start_node(kind, flags.to_owned())
    }

    fn start_node(kind: Kind, flags: String) -> Self {
        Self::start(move |port| {
            let mut command = match kind {
                Kind::Slotwise => slotwise(),
                Kind::Valkey => Command::new("valkey-server"),
                Kind::Redis => Command::new("redis-server"),
            };
            if kind == Kind::Slotwise {
                command
                    .args(["node", "--metrics-port", &(port + 1).to_string()])
                    .env("CHECKPOINT_FILE", "checkpoint");
            }
            command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
            command.args(flags.replace("PORT", &port.to_string()).split_whitespace());
            command
        })
    }

    /// A proxy with one seed, which need not be up.
    pub fn proxy(seed_port: u16, flags: &str) -> Self {
        let flags = format!("--seed 127.0.0.1:{seed_port} --threads 2 {flags}");
        Self::start(move |port| {
            let mut command = slotwise();
            command.args(["proxy", "--port", &port.to_string(), "--metrics-port", &(port + 1).to_string()]);
            command.args(flags.replace("PORT", &port.to_string()).split_whitespace());
            command
        })
    }

    fn start(command: impl Fn(u16) -> Command + Send + Sync + 'static) -> Self {
        let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
        let port = ports.first;
        let process = Self::launch(command(port), &folder, port);
        Self {
            process,
            port,
            folder,
            entrance: Box::new(|client| client),
            command: Box::new(move || command(port)),
            _ports: ports,
        }
    }

    fn launch(mut command: Command, folder: &TempDir, port: u16) -> Process {
        command.current_dir(folder);
        let mut process = Process::spawn(command, &folder.path().join("output.log"));
        wait_until("a server to listen", || {
            assert_eq!(process.exit_status(), None, "the server ended as it started");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        process
    }

    /// Kills it, if it still runs, and starts it again on the same port and folder.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::launch((self.command)(), &self.folder, self.port);
    }

    /// Kills it, if it still runs, and gives the output of a new start that has to fail.
    pub fn fail_to_restart(&mut self) -> String {
        self.process.kill();
        let (mut command, logs) = ((self.command)(), tempfile::tempdir().unwrap());
        command.current_dir(&self.folder);
        let mut process = Process::spawn(command, &logs.path().join("output.log"));
        assert_eq!(process.wait().code(), Some(1));
        process.output()
    }

    /// Like `restart`, and waits until it serves.
    pub fn recover(&mut self) {
        self.restart();
        self.wait_for_info("loading", "0");
        self.wait_until_cluster_is_up();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn info(&self, field: &str) -> String {
        self.client().field("INFO", field)
    }

    #[track_caller]
    pub fn wait_for_info(&self, field: &str, value: &str) {
        let mut client = self.client();
        wait_until(&format!("{field} to be {value}"), || client.field("INFO", field) == value);
    }

    pub fn is_primary(&self) -> bool {
        self.info("role") == "master"
    }

    /// Joins a node's cluster as its replica, and waits until it is in step.
    pub fn replicate(self, primary: &Self) -> Self {
        let (mut client, id) = (self.client(), primary.id());
        client.ok(&format!("CLUSTER MEET 127.0.0.1 {}", primary.port));
        wait_until("a replica to know its primary", || {
            client.call(&format!("CLUSTER REPLICATE {id}")) == "OK"
        });
        self.wait_until_following(primary);
        self
    }

    /// Waits until the link is up, and the primary counts on it.
    #[track_caller]
    pub fn wait_until_following(&self, primary: &Self) {
        let (mut own, mut theirs) = (self.client(), primary.client());
        let (link, entry) = (
            format!("[slave, 127.0.0.1, {}, connected,", primary.port),
            format!("[127.0.0.1, {},", self.port),
        );
        wait_until("a replica to be in step", || {
            own.call("ROLE").to_string().starts_with(&link)
                && theirs.call("ROLE").to_string().contains(&entry)
        });
    }

    /// Waits until it has all that its primary has now.
    #[track_caller]
    pub fn catch_up_with(&self, primary: &Self) {
        self.wait_until_following(primary);
        let offset = |node: &Self| node.info("master_repl_offset").parse::<u64>().unwrap();
        let goal = offset(primary);
        wait_until("a replica to catch up", || offset(self) >= goal);
    }

    /// Waits until it knows `replica` as one of `primary`'s.
    #[track_caller]
    pub fn wait_to_know(&self, replica: &Self, primary: &Self) {
        let (mut client, id, role) = (self.client(), replica.id(), format!("slave {} ", primary.id()));
        wait_until("a replica to be known", || {
            client
                .call("CLUSTER NODES")
                .to_string()
                .lines()
                .any(|line| line.starts_with(&id) && line.contains(&role))
        });
    }

    /// Its latest atomic migration.
    pub fn job(&self) -> Option<Value> {
        // A replica may be in the middle of a full sync.
        let jobs = crate::wait_for("the node to have loaded its data", || {
            Some(self.client().call("CLUSTER GETSLOTMIGRATIONS"))
                .filter(|reply| !reply.to_string().starts_with("-LOADING"))
        });
        jobs.items().first().cloned()
    }

    /// Waits until its latest atomic migration has ended, and gives the state and the message.
    #[track_caller]
    pub fn job_outcome(&self) -> String {
        let has_ended =
            |job: &Value| ["success", "failed", "cancelled"].iter().any(|state| job.field("state") == state);
        let job = crate::wait_for("an atomic migration to end", || self.job().filter(has_ended));
        format!("{} {}", job.field("state"), job.field("message")).trim_end().to_owned()
    }

    pub fn client(&self) -> Client {
        (self.entrance)(Client::connect(self.port))
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn id(&self) -> String {
        self.client().call("CLUSTER MYID").to_string()
    }

    pub fn wait_until_cluster_is_up(&self) {
        let mut client = self.client();
        wait_until("the cluster to be up", || client.field("CLUSTER INFO", "cluster_state") == "ok");
    }

    /// One sample of `/metrics`, by its name and labels as they are written there; 0 if it is absent.
    pub fn metric(&self, sample: &str) -> f64 {
        let page = Self::scrape(self.port + 1);
        let value = page.lines().find_map(|line| line.strip_prefix(sample)?.strip_prefix(' '));
        value.map_or(0.0, |value| value.parse().unwrap())
    }

    pub fn scrape(port: u16) -> String {
        crate::http_get(port, "/metrics").unwrap()
    }
}
