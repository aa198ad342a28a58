//! The command line, and `slotwise up`.

use std::net::TcpStream;

use rustix::process::Signal;
use slotwise_tests::{Client, Kind, Ports, Process, Server, slotwise, wait_until};
use tempfile::TempDir;

struct Up {
    folder: TempDir,
    ports: Ports,
}

impl Up {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), ports: Ports::reserve() }
    }

    /// The proxy gets the first port, the nodes those from `base` on, and metrics those from 8 on.
    fn spawn(&self, base: u16, flags: &str) -> Process {
        let first = self.ports.first;
        let mut command = slotwise();
        command.current_dir(&self.folder).env("SLOTWISE_BASE_PORT", (first + base).to_string());
        command.args(
            format!("up --dir data --port {first} --metrics-port {} {flags}", first + 8).split_whitespace(),
        );
        Process::spawn(command, &self.folder.path().join(format!("{}.log", fastrand::u64(..))))
    }

    fn start(&self, base: u16, flags: &str) -> Process {
        let mut process = self.spawn(base, flags);
        wait_until("the welcome", || {
            assert_eq!(process.exit_status(), None);
            process.output().contains(&format!("redis-cli -p {}", self.ports.first))
        });
        process
    }

    fn is_all_down(&self) -> bool {
        (0..Ports::LEN).all(|offset| TcpStream::connect(("127.0.0.1", self.ports.first + offset)).is_err())
    }
}

#[test]
fn up_forms_a_cluster_stops_it_and_resumes_it_on_other_ports() {
    let up = Up::new();
    let first = up.ports.first;
    let mut process = up.start(1, "--shards 2");
    assert_eq!(Client::connect(first).pipeline("MSET a 1 b 2\nMGET a b"), "[OK, [1, 2]]");
    assert!(Server::scrape(first + 8).contains("slotwise_proxy_commands_total{command=\"mset\"} 1\n"));
    for node in [9, 10] {
        assert!(Server::scrape(first + node).contains("slotwise_node_slots{state=\"owned\"} 8192\n"));
    }
    let id = Client::connect(first + 2).call("CLUSTER MYID");
    process.signal(Signal::INT);
    assert!(process.wait().success() && up.is_all_down());

    let mut process = up.spawn(1, "--shards 3");
    assert!(!process.wait().success() && process.output().contains("has 2 shards, not 3"));

    let mut process = up.start(4, "");
    assert!(process.output().contains("resumed"));
    assert_eq!(Client::connect(first + 5).call("CLUSTER MYID"), id);
    assert_eq!(Client::connect(first).call("MGET a b"), "[1, 2]");
    process.signal(Signal::TERM);
    assert!(process.wait().success() && up.is_all_down());
}

#[test]
fn up_gives_each_primary_its_replicas_and_resumes_after_a_failover() {
    let up = Up::new();
    let node = |index: u16| Client::connect(up.ports.first + 1 + index);
    let mut process = up.start(1, "--replicas 1");
    assert_eq!(Client::connect(up.ports.first).pipeline("MSET a 1 b 2 c 3\nWAIT 1 0"), "[OK, 1]");
    node(3).ok("CLUSTER FAILOVER");
    wait_until("the old primary to follow", || node(0).field("INFO", "master_link_status") == "up");
    process.signal(Signal::TERM);
    assert!(process.wait().success());

    let mut process = up.spawn(1, "--replicas 0");
    assert!(!process.wait().success() && process.output().contains("has 1 replicas, not 0"));
    let _process = up.start(1, "");
    assert_eq!(Client::connect(up.ports.first).call("MGET a b c"), "[1, 2, 3]");
    assert_eq!(
        [0, 1, 3, 4].map(|index| node(index).field("INFO", "role")),
        ["slave", "master", "master", "slave"]
    );
}

#[test]
fn one_command_grows_the_cluster_of_up_for_good() {
    let up = Up::new();
    let node = |index: u16| Client::connect(up.ports.first + 1 + index);
    let mut process = up.start(1, "--shards 2 --replicas 1");
    Client::connect(up.ports.first).ok("MSET a 1 b 2 c 3");
    for _ in 0..2 {
        let output = slotwise()
            .current_dir(&up.folder)
            .args("cluster grow --shards 3 --dir data --yes".split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    let ids = || (0..6).map(|index| node(index).call("CLUSTER MYID")).collect::<Vec<_>>();
    let before = ids();
    process.signal(Signal::TERM);
    assert!(process.wait().success() && up.is_all_down());
    let _process = up.start(1, "");
    assert_eq!((ids(), node(0).field("CLUSTER INFO", "cluster_size")), (before, "3".to_owned()));
    assert_eq!(node(5).field("INFO", "master_port"), (up.ports.first + 5).to_string());
    assert_eq!(Client::connect(up.ports.first).call("MGET a b c"), "[1, 2, 3]");
}

#[test]
fn up_leaves_no_orphan_when_it_is_killed() {
    let up = Up::new();
    let mut process = up.start(1, "");
    assert_eq!(Client::connect(up.ports.first + 3).field("CLUSTER INFO", "cluster_size"), "3");
    process.kill();
    wait_until("every child to end", || up.is_all_down());
}

#[test]
fn up_names_a_taken_port_and_leaves_nothing_running() {
    let up = Up::new();
    let taken = up.ports.listen();
    let mut process = up.spawn(1, "");
    assert!(!process.wait().success());
    let expected = format!("slotwise up: proxy: cannot listen on 127.0.0.1:{} (port): ", up.ports.first);
    assert!(process.output().starts_with(&expected) && process.output().lines().count() == 1);
    drop(taken);
    wait_until("every child to end", || up.is_all_down());
}

#[test]
fn a_bad_start_is_one_line_that_names_the_cause() {
    let (node, folder, free) =
        (Server::node(Kind::Slotwise, ""), tempfile::tempdir().unwrap(), Ports::reserve());
    let (taken, free) = (node.port, free.first);
    for (args, named) in [
        ("node --no-such-setting 1".to_owned(), "no-such-setting".to_owned()),
        ("node --cluster-node-timout 1".into(), "did you mean '--cluster-node-timeout'".into()),
        ("node --threads many".into(), "'many' for threads".into()),
        ("node --appendfsync sometimes".into(), "appendfsync".into()),
        ("node --dbfilename ../dump.rdb".into(), "dbfilename".into()),
        ("node --config missing.toml".into(), "missing.toml".into()),
        (format!("node --port {taken}"), format!("127.0.0.1:{taken} (port)")),
        (format!("node --port {free} --metrics-port {taken}"), "(metrics-port)".into()),
        (format!("node --port {free} --cluster-port {taken}"), "(cluster-port)".into()),
        (
            format!("node --port {free} --dir {}", node.folder.path().display()),
            "another node is using it".into(),
        ),
        ("proxy".into(), "--seed".into()),
        ("proxy --seed nowhere".into(), "'nowhere' for seed".into()),
        (format!("proxy --seed 127.0.0.1:{taken} --port {taken}"), format!("127.0.0.1:{taken} (port)")),
        ("up --port 7001".into(), "port 7001 is needed twice".into()),
        ("up --base-port 60000".into(), "too high".into()),
        ("sideways".into(), "unknown command 'sideways'".into()),
    ] {
        let output = slotwise().current_dir(&folder).args(args.split(' ')).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && message.lines().count() == 1 && message.contains(&named),
            "{args}: {message}"
        );
    }
}

#[test]
fn settings_layer_and_can_be_read_and_changed() {
    let (folder, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let file = format!(
        "port = {}\nmaxclients = 11\ncluster-node-timeout = 11\nproto-max-bulk-len = '11mb'",
        ports.first
    );
    std::fs::write(folder.path().join("node.toml"), file).unwrap();
    let mut command = slotwise();
    command.current_dir(&folder).envs([
        ("SLOTWISE_CONFIG", "node.toml"),
        ("SLOTWISE_MAXCLIENTS", "22"),
        ("SLOTWISE_CLUSTER_NODE_TIMEOUT", "22"),
    ]);
    command.args(["node", "--cluster-node-timeout", "3333", "--save", "", "--appendonly", "no"]);
    let mut process = Process::spawn(command, &folder.path().join("log"));
    let mut client = Client::over(slotwise_tests::wait_for("the node", || {
        TcpStream::connect(("127.0.0.1", ports.first)).ok()
    }));
    assert_eq!(
        client.call("CONFIG GET bind maxclients proto-max-bulk-len cluster-node-timeout").sorted(2),
        "[bind, 127.0.0.1, cluster-node-timeout, 3333, maxclients, 22, proto-max-bulk-len, 11534336]"
    );
    assert!(
        client.call("CONFIG SET maxclients 5 port 1").to_string().ends_with("can't set immutable config")
    );
    assert_eq!(client.pipeline("CONFIG GET maxclients\nCONFIG SET maxclients 1"), "[[maxclients, 22], OK]");
    assert_eq!(Client::connect(ports.first).receive(), "-ERR max number of clients reached");
    client.send("SHUTDOWN");
    assert!(process.wait().success());
}
