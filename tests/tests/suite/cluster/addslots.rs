//! The rules of CLUSTER ADDSLOTS' manual page, on both kinds of node.

use slotwise_tests::{Server, on_both_kinds};

use super::{BRISK, SLOT, cluster_of, meet, own_listing, setslot, wait_for_listing, wait_for_owner};

on_both_kinds! {
    fn the_node_takes_the_slots_and_tells_the_others(kind) {
        let nodes = [(); 2].map(|()| Server::node(kind, BRISK));
        meet(&nodes[0], &nodes[1]);
        wait_for_listing(&nodes[1], &nodes[0].id(), "the nodes to meet", |_| true);
        nodes[0].client().ok("CLUSTER ADDSLOTS 1 2 3 7");
        assert_eq!(own_listing(&nodes[0]).slots, ["1-3", "7"]);
        wait_for_listing(&nodes[1], &nodes[0].id(), "the claim", |listing| listing.slots == ["1-3", "7"]);
    }

    fn a_slot_that_has_an_owner_fails_the_whole_command(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        let mut client = nodes[0].client();
        client.ok("CLUSTER DELSLOTS 0");
        assert_eq!(client.call("CLUSTER ADDSLOTS 0 1"), "-ERR Slot 1 is already busy");
        assert_eq!(client.call("CLUSTER ADDSLOTS 0 9000"), "-ERR Slot 9000 is already busy");
        assert_eq!(own_listing(&nodes[0]).slots, ["1-8191"]);
    }

    fn a_slot_given_twice_fails_the_whole_command(kind) {
        let node = Server::node(kind, "");
        assert_eq!(node.client().call("CLUSTER ADDSLOTS 1 2 1"), "-ERR Slot 1 specified multiple times");
        assert!(own_listing(&node).slots.is_empty());
    }

    fn taking_a_slot_clears_importing(kind) {
        let nodes = [(); 2].map(|()| Server::node(kind, BRISK));
        meet(&nodes[0], &nodes[1]);
        wait_for_listing(&nodes[0], &nodes[1].id(), "the nodes to meet", |_| true);
        let steps = format!("MULTI\n{}\nCLUSTER NODES\nCLUSTER ADDSLOTS 3300\nEXEC", setslot("IMPORTING", &nodes[1]));
        let replies = nodes[0].client().pipeline(&steps).to_string();
        assert!(replies.contains("[3300-<-") && replies.ends_with(", OK]]"), "{replies}");
        let own = own_listing(&nodes[0]);
        assert_eq!((own.slots, own.open_slots.len()), (vec!["3300".to_owned()], 0));
    }

    fn a_claim_to_a_bound_slot_is_believed_only_with_a_greater_epoch(kind) {
        let nodes = cluster_of(kind, 3).nodes;
        // Node 1's epoch is above that of 3300's owner, and below that of 16000's.
        let grab = "MULTI\nCLUSTER DELSLOTS 3300 16000\nCLUSTER ADDSLOTS 3300 16000\nEXEC";
        assert_eq!(nodes[1].client().pipeline(grab), "[OK, QUEUED, QUEUED, [OK, OK]]");
        wait_for_owner(&nodes, SLOT, &nodes[1]);
        assert_eq!(own_listing(&nodes[2]).slots, ["10922-16383"]);
        wait_for_owner(&nodes, slotwise_common::slot::Slot::new(16000).unwrap(), &nodes[2]);
    }
}
