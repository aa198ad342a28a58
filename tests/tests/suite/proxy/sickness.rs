//! Nodes that die, freeze or leave.

use slotwise_tests::{Kind, Server, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

const IMPATIENT: &str = "--retry-timeout 1500 --backend-timeout 3000 --connect-timeout 1500";
const TOLERANT: &str = "--cluster-require-full-coverage no";

fn up_gauge(node: &Server) -> String {
    format!("slotwise_proxy_backend_up{{node=\"{}\"}}", node.address())
}

on_all_kinds! {
    fn a_dead_node_costs_only_its_own_slots_until_it_is_back(kind) {
        let mut rig = Rig::with_flags(kind, TOLERANT, IMPATIENT);
        let (mut client, mut other) = (rig.client(), rig.client());
        client.ok("MSET a 1 b 1 c 1");
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "b");
        rig.cluster.nodes[2].process.kill();
        wait_until("the node to be found down", || rig.proxy.metric(&up_gauge(&rig.cluster.nodes[2])) == 0.0);

        client.send(&format!("{}INCR c", "INCR a\n".repeat(200)));
        assert_eq!(other.call("INCR b"), 2);
        assert_eq!(other.field("INFO", "shards_answering"), "2");
        let error = format!("-ERR the request for slot {} was not run: node {} cannot be reached", slot("a"), rig.cluster.nodes[2].address());
        client.receive_many(200).items().iter().for_each(|reply| assert!(reply.to_string().starts_with(&error), "{reply}"));
        assert_eq!(client.receive(), 2);

        rig.cluster.nodes[2].restart();
        rig.cluster.nodes[2].wait_until_cluster_is_up();
        assert_eq!(client.call("INCR a"), 1);
        wait_until("the node to be found up", || rig.proxy.metric(&up_gauge(&rig.cluster.nodes[2])) == 1.0);
    }

    fn a_frozen_node_costs_a_bounded_wait(kind) {
        let rig = Rig::with_flags(kind, TOLERANT, IMPATIENT);
        let (mut client, mut blocked, mut other) = (rig.client(), rig.client(), rig.client());
        client.ok("SET a 1");
        blocked.send("BLPOP {a}list 0");
        rig.wait_for_blocked(2, 1);
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.nodes[2].process.freeze();
        client.send("INCR a\nGET {a}other");
        assert_eq!(other.pipeline("INCR b\nINCR c"), "[1, 1]");
        for (reply, start) in [
            (client.receive(), "-ERR the outcome of the write is unknown"),
            (client.receive(), "-ERR the request for slot 15495 was not run"),
            (blocked.receive(), "-ERR the outcome of the write is unknown"),
        ] {
            assert!(reply.to_string().starts_with(start) && reply.to_string().contains(&rig.cluster.nodes[2].address()), "{reply}");
        }
    }

    fn a_node_that_leaves_is_dropped_from_the_pools_and_the_metrics(kind) {
        let mut rig = Rig::start(kind);
        let spare = Server::node(kind, "");
        spare.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", rig.cluster.nodes[0].port));
        rig.cluster.nodes.push(spare);
        rig.cluster.wait_until_agreed();
        let mut client = rig.client();
        rig.cluster.open_migration(slot("b"), 0, 3);
        assert_eq!(client.pipeline("INCR b\nDEL b\nBLPOP b 0.01"), "[1, 1, (nil)]");
        let spare = rig.cluster.nodes.pop().unwrap();
        wait_until("the proxy to know the node", || rig.proxy.metric(&up_gauge(&spare)) == 1.0);

        rig.cluster.nodes[0].client().ok(&format!("CLUSTER SETSLOT {} STABLE", slot("b")));
        rig.cluster.nodes.iter().for_each(|node| _ = node.client().call(&format!("CLUSTER FORGET {}", spare.id())));
        let mut direct = spare.client();
        direct.ok("CLUSTER RESET");
        wait_until("the metrics to forget it", || !Server::scrape(rig.proxy.port + 1).contains(&spare.address()));
        wait_until("its connections to close", || direct.field("INFO clients", "connected_clients") == "1");
        assert_eq!(client.call("INCR b"), 1);
    }
}

#[test]
fn a_pop_that_is_waiting_for_its_node_ends_with_its_time_or_its_client() {
    let mut rig = Rig::with_flags(Kind::Slotwise, TOLERANT, "--retry-timeout 90000 --connect-timeout 500");
    rig.cluster.nodes[2].process.kill();
    let (mut other, mut leavers) = (rig.client(), [rig.client(), rig.client()]);
    assert_eq!(other.pipeline("BLPOP a 0.1\nBLPOP a b 0.1"), "[(nil), (nil)]");
    leavers[0].send("BLPOP a 0");
    leavers[1].send("BLPOP a b 0");
    wait_until("both to wait", || other.field("INFO clients", "blocked_clients") == "2");
    drop(leavers);
    wait_until("both to be given up", || other.field("INFO clients", "blocked_clients") == "0");
    assert_eq!(rig.proxy.metric("slotwise_proxy_failures_total{cause=\"gave_up\"}"), 0.0);
}

#[test]
fn a_node_that_never_accepts_costs_a_bounded_wait() {
    let mut rig = Rig::with_flags(Kind::Slotwise, TOLERANT, IMPATIENT);
    let address = rig.cluster.nodes[2].address();
    rig.cluster.nodes[2].process.kill();
    // A listener whose queue is full drops every attempt to connect, as a black hole does.
    let hole = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    hole.set_reuse_address(true).unwrap();
    hole.bind(&address.parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    hole.listen(0).unwrap();
    let _filler =
        std::net::TcpStream::connect_timeout(&address.parse().unwrap(), std::time::Duration::from_secs(1));
    let mut client = rig.client();
    client.send("INCR a");
    assert_eq!(rig.client().call("INCR b"), 1);
    let error = client.receive().to_string();
    assert!(
        error.ends_with(&format!("was not run: node {address} cannot be reached: it does not answer")),
        "{error}"
    );
}
