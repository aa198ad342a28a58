//! The cluster's state while nodes are missing.

use slotwise_tests::{Server, on_both_kinds, wait_until};

use super::{cluster_of, listing, wait_for_listing};

const DOWN: &str = "-CLUSTERDOWN The cluster is down";

fn wait_until_down(node: &Server) {
    wait_until("the cluster to be down", || node.client().field("CLUSTER INFO", "cluster_state") == "fail");
}

on_both_kinds! {
    fn a_dead_primary_stops_the_cluster_only_if_full_coverage_is_required(kind) {
        let mut nodes = cluster_of(kind, 3).nodes;
        let dead = nodes[2].id();
        nodes[2].process.kill();
        wait_for_listing(&nodes[0], &dead, "the failure", |listing| listing.is("fail"));
        wait_until_down(&nodes[0]);
        let mut client = nodes[0].client();
        assert_eq!(client.call("GET b"), DOWN);
        assert_eq!(client.field("CLUSTER INFO", "cluster_slots_fail"), "5462");

        client.ok("CONFIG SET cluster-require-full-coverage no");
        nodes[0].wait_until_cluster_is_up();
        client.ok("SET b 1");

        nodes[2].restart();
        wait_for_listing(&nodes[0], &dead, "the return", |listing| listing.flags == ["master"]);
    }

    fn the_minority_side_stops_taking_writes(kind) {
        let mut nodes = cluster_of(kind, 3).nodes;
        let (dead, mut client) = (nodes[2].id(), nodes[0].client());
        client.ok("CONFIG SET cluster-require-full-coverage no");
        client.ok("SET b 1");
        nodes[1..].iter_mut().for_each(|node| node.process.kill());
        wait_until_down(&nodes[0]);
        assert_eq!(listing(&nodes[0], &dead).unwrap().flags, ["master", "fail?"]);
        assert_eq!(client.call("GET b"), DOWN);
        client.ok("CONFIG SET cluster-allow-reads-when-down yes");
        assert_eq!(client.pipeline("GET b\nSET b 2"), format!("[1, {DOWN} and only accepts read commands]"));
    }

    fn a_slot_without_an_owner_stops_the_cluster(kind) {
        let node = Server::owning_all_slots(kind, "");
        let mut client = node.client();
        client.ok("CLUSTER DELSLOTS 3300");
        assert_eq!(client.pipeline("GET b\nGET f"), format!("[-CLUSTERDOWN Hash slot not served, {DOWN}]"));
    }
}
