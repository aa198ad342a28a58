//! Meeting, forgetting and resetting, and the addresses by which nodes are known.

use slotwise_tests::{Kind, Ports, Server, on_both_kinds, wait_until};

use super::{BRISK, cluster_of, join, listing, meet, own_listing, wait_for_listing};

fn known_nodes(node: &Server) -> String {
    node.client().field("CLUSTER INFO", "cluster_known_nodes")
}

on_both_kinds! {
    fn a_node_learns_its_address_from_its_first_peer(kind) {
        let nodes = [(); 2].map(|()| Server::node(kind, BRISK));
        let ports = format!(":{}@{}", nodes[0].port, nodes[0].port + 10_000);
        assert_eq!(own_listing(&nodes[0]).address, ports);
        meet(&nodes[0], &nodes[1]);
        let address = format!("127.0.0.1{ports}");
        for viewer in &nodes {
            wait_for_listing(viewer, &nodes[0].id(), "the address", |listing| listing.address == address);
        }
    }

    fn a_handshake_that_nobody_answers_is_given_up(kind) {
        let (node, unused) = (Server::node(kind, "--cluster-node-timeout 1000"), Ports::reserve());
        let steps = format!("MULTI\nCLUSTER MEET 127.0.0.1 {}\nCLUSTER NODES\nEXEC", unused.first);
        let replies = node.client().pipeline(&steps).to_string();
        assert!(replies.contains(" handshake - 0 0 0 disconnected\n"), "{replies}");
        wait_until("the handshake to end", || known_nodes(&node) == "1");
    }

    fn forgetting_spreads_to_the_other_nodes(kind) {
        let mut cluster = cluster_of(kind, 2);
        join(&mut cluster, Server::node(kind, BRISK));
        let gone = cluster.nodes[2].id();
        cluster.nodes[2].process.kill();
        cluster.nodes[0].client().ok(&format!("CLUSTER FORGET {gone}"));
        assert_eq!(listing(&cluster.nodes[0], &gone), None);
        wait_until("the other node to forget", || listing(&cluster.nodes[1], &gone).is_none());
        cluster.nodes[1].client().ok(&format!("CLUSTER FORGET {gone}"));
    }

    fn a_soft_reset_keeps_the_id_and_the_epoch_and_a_hard_one_neither(kind) {
        let mut nodes = cluster_of(kind, 2).nodes;
        nodes[1].process.kill();
        let (id, mut client) = (nodes[0].id(), nodes[0].client());
        client.ok("CLUSTER RESET");
        assert_eq!(client.pipeline("CLUSTER SLOTS\nGET b"), "[[], -CLUSTERDOWN Hash slot not served]");
        assert_eq!((nodes[0].id(), own_listing(&nodes[0]).epoch, known_nodes(&nodes[0])), (id.clone(), 1, "1".into()));
        client.ok("CLUSTER RESET HARD");
        assert_ne!(nodes[0].id(), id);
        assert_eq!(client.field("CLUSTER INFO", "cluster_current_epoch"), "0");
        assert_eq!(own_listing(&nodes[0]).epoch, 0);
    }

    fn redirects_follow_an_announced_address(kind) {
        let (nodes, unused) = (cluster_of(kind, 2).nodes, Ports::reserve());
        let port = unused.first;
        nodes[0].client().ok(&format!("CONFIG SET cluster-announce-ip 127.0.0.1 cluster-announce-port {port}"));
        let moved = format!("-MOVED 3300 127.0.0.1:{port}");
        wait_until("the new port to be used", || nodes[1].client().call("GET b") == moved);
    }

    fn each_peer_has_a_link_in_each_direction(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        let expected = ["to", "from"].map(|direction| format!("direction {direction} node {}", nodes[1].id()));
        wait_until("both links", || {
            let links = nodes[0].client().call("CLUSTER LINKS");
            let start = |link: &slotwise_tests::Value| {
                link.items()[..4].iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
            };
            links.items().iter().map(start).eq(expected.clone())
        });
    }
}

#[test]
fn the_bus_can_be_on_any_port() {
    let bus = Ports::reserve();
    let node = Server::node(Kind::Slotwise, &format!("--cluster-port {}", bus.first));
    let other = Server::node(Kind::Slotwise, "");
    other.client().ok(&format!("CLUSTER MEET 127.0.0.1 {} {}", node.port, bus.first));
    let address = format!("{}@{}", node.address(), bus.first);
    wait_for_listing(&other, &node.id(), "the nodes to meet", |listing| listing.address == address);
}
