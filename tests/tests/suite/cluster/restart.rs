//! nodes.conf: what has been acknowledged survives kill -9, and damage stops the start.

use std::fs;
use std::path::{Path, PathBuf};

use slotwise_tests::{Kind, Ports, Process, Server, slotwise, wait_until};

use super::{BRISK, Listing, SLOT, cluster_of, listing, own_listing, redirect, setslot, wait_for_owner};

fn nodes_conf(node: &Server) -> PathBuf {
    node.folder.path().join("nodes.conf")
}

/// The output of a node that does not start.
fn refusal(folder: &Path, flags: &[&str]) -> String {
    let mut command = slotwise();
    command.arg("node").args(flags).arg("--dir").arg(folder);
    let mut process = Process::spawn(command, &folder.join("refusal.log"));
    assert!(!process.wait().success());
    process.output()
}

#[test]
fn each_step_of_a_migration_survives_a_kill() {
    let mut cluster = cluster_of(Kind::Slotwise, 2);
    let nodes = &mut cluster.nodes;
    for (index, action, named) in [(1, "IMPORTING", 0), (0, "MIGRATING", 1), (1, "NODE", 1), (0, "NODE", 1)] {
        let (id, other) = (nodes[index].id(), nodes[1 - index].id());
        let before = listing(&nodes[index], &other).unwrap().address;
        let mut client = nodes[index].client();
        let shard = client.call("CLUSTER MYSHARDID");
        client.ok(&setslot(action, &nodes[named]));
        let acknowledged = own_listing(&nodes[index]);
        nodes[index].restart();
        assert_eq!(listing(&nodes[index], &id), Some(acknowledged));
        assert_eq!(listing(&nodes[index], &other).unwrap().address, before);
        assert_eq!(nodes[index].client().call("CLUSTER MYSHARDID"), shard);
    }
    cluster.wait_until_agreed();
    assert_eq!(cluster.nodes[0].client().call("GET b"), redirect("MOVED", &cluster.nodes[1]));
}

#[test]
fn a_kill_among_changes_loses_none_that_was_acknowledged() {
    let mut node = Server::node(Kind::Slotwise, "");
    for round in 0..5 {
        let mut client = node.client();
        let slots = round * 100..round * 100 + 50;
        slots.clone().for_each(|slot| client.send(&format!("CLUSTER ADDSLOTS {slot}")));
        let acknowledged =
            slots.take(1 + 10 * round).inspect(|_| assert_eq!(client.receive(), "OK")).last().unwrap();
        node.restart();
        let reply = node.client().call(&format!("CLUSTER ADDSLOTS {acknowledged}"));
        assert_eq!(reply, format!("-ERR Slot {acknowledged} is already busy"));
    }
}

#[test]
fn a_change_that_cannot_be_saved_is_not_acknowledged_until_it_can() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let obstacle = node.folder.path().join("nodes.conf.tmp");
    fs::create_dir(&obstacle).unwrap();
    let mut admin = node.client();
    admin.send("CLUSTER BUMPEPOCH");
    wait_until("the complaint", || node.process.output().contains("cannot save"));
    node.client().ok("SET b 1");
    admin.socket.set_nonblocking(true).unwrap();
    assert!(admin.socket.peek(&mut [0]).is_err(), "the reply has come too early");
    admin.socket.set_nonblocking(false).unwrap();

    fs::remove_dir(obstacle).unwrap();
    assert_eq!(admin.receive(), "BUMPED 1");
    assert!(fs::read_to_string(nodes_conf(&node)).unwrap().contains("currentEpoch 1 "));
}

#[test]
fn only_a_change_or_saveconfig_writes_the_file() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = node.client();
    client.ok("CLUSTER SAVECONFIG");
    fs::remove_file(nodes_conf(&node)).unwrap();
    client.ok(&setslot("NODE", &node));
    client.ok("CLUSTER SETSLOT 1 STABLE");
    assert!(!nodes_conf(&node).exists());
    client.ok("CLUSTER SAVECONFIG");
    assert!(fs::read_to_string(nodes_conf(&node)).unwrap().contains(" 0-16383\n"));
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let mut node = Server::owning_all_slots(Kind::Slotwise, "");
    node.process.kill();
    let path = nodes_conf(&node);
    let damaged = fs::read_to_string(&path).unwrap().replace("0-16383", "0-16x83");
    fs::write(&path, &damaged).unwrap();
    let output = refusal(node.folder.path(), &["--port", &node.port.to_string()]);
    assert!(
        output.ends_with(&format!("cannot load {}: line 1: invalid slot '16x83'\n", path.display())),
        "{output}"
    );
    assert_eq!(output.lines().count(), 1);
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_taken_bus_port_stops_the_start() {
    let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
    let _taken = ports.listen();
    let [bus, port] = [ports.first, ports.first + 1].map(|port| port.to_string());
    let output = refusal(folder.path(), &["--port", &port, "--cluster-port", &bus]);
    assert!(output.contains(&format!("cannot listen on 127.0.0.1:{bus} (cluster-port)")), "{output}");
}

/// A node of kind `new` starts from the file of one of kind `old` that was importing a slot.
fn takes_over_the_file(old: Kind, new: Kind) {
    let mut cluster = cluster_of(old, 2);
    cluster.open_migration(SLOT, 0, 1);
    cluster.nodes[1].client().ok("CLUSTER SAVECONFIG");
    let (id, before) = (cluster.nodes[1].id(), own_listing(&cluster.nodes[1]));
    let mut successor = Server::node(new, BRISK);
    successor.process.kill();
    cluster.nodes[1].process.kill();
    fs::copy(nodes_conf(&cluster.nodes[1]), nodes_conf(&successor)).unwrap();
    successor.restart();
    let after = listing(&successor, &id).unwrap();
    assert_eq!(Listing { address: before.address.clone(), ..after }, before);

    let _predecessor = std::mem::replace(&mut cluster.nodes[1], successor);
    cluster.nodes[1].client().ok(&setslot("NODE", &cluster.nodes[1]));
    wait_for_owner(&cluster.nodes, SLOT, &cluster.nodes[1]);
}

#[test]
#[ignore = "needs valkey-server"]
fn valkeys_file_loads() {
    takes_over_the_file(Kind::Valkey, Kind::Slotwise);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_7s_file_loads() {
    takes_over_the_file(Kind::Redis, Kind::Slotwise);
}

#[test]
#[ignore = "needs valkey-server"]
fn valkey_loads_the_file() {
    takes_over_the_file(Kind::Slotwise, Kind::Valkey);
}
