//! Config epochs: collisions, and the greater one winning.

use std::collections::BTreeSet;

use slotwise_tests::{Server, on_both_kinds, wait_until};

use super::{BRISK, SLOT, cluster_of, meet, own_listing, redirect, wait_for_listing, wait_for_owner};

on_both_kinds! {
    fn of_two_nodes_with_one_epoch_the_lower_id_moves_on_and_wins(kind) {
        let mut nodes = [(); 2].map(|()| Server::node(kind, BRISK));
        nodes.sort_by_key(Server::id);
        for node in &nodes {
            assert_eq!(node.client().pipeline("CLUSTER SET-CONFIG-EPOCH 5\nCLUSTER ADDSLOTS 3300"), "[OK, OK]");
        }
        meet(&nodes[0], &nodes[1]);
        wait_for_owner(&nodes, SLOT, &nodes[0]);
        assert_eq!(nodes.each_ref().map(|node| own_listing(node).epoch), [6, 5]);
    }

    fn new_nodes_end_up_with_distinct_epochs(kind) {
        let nodes = [(); 4].map(|()| Server::node(kind, BRISK));
        nodes[1..].iter().for_each(|node| meet(node, &nodes[0]));
        wait_until("distinct epochs", || {
            nodes.iter().map(|node| own_listing(node).epoch).collect::<BTreeSet<_>>().len() == nodes.len()
        });
    }

    fn a_slot_lost_to_a_greater_epoch_takes_its_keys_with_it(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        let mut loser = nodes[0].client();
        assert_eq!(loser.pipeline("SET f 1\nSET b 1\nSELECT 3\nSET b 1"), "[OK, OK, OK, OK]");
        let grab = "MULTI\nCLUSTER DELSLOTS 3300\nCLUSTER ADDSLOTS 3300\nEXEC";
        assert_eq!(nodes[1].client().pipeline(grab), "[OK, QUEUED, QUEUED, [OK, OK]]");
        wait_for_owner(&nodes, SLOT, &nodes[1]);
        assert_eq!(loser.call("GET b"), redirect("MOVED", &nodes[1]));
        assert_eq!(loser.pipeline("DBSIZE\nSELECT 0\nKEYS *"), "[0, OK, [f]]");
    }

    fn bumpepoch_takes_the_greatest_epoch_once(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        assert_eq!(nodes[0].client().pipeline("CLUSTER BUMPEPOCH\nCLUSTER BUMPEPOCH"), "[BUMPED 3, STILL 3]");
        wait_for_listing(&nodes[1], &nodes[0].id(), "the new epoch", |listing| listing.epoch == 3);
        assert_eq!(nodes[1].client().field("CLUSTER INFO", "cluster_current_epoch"), "3");
    }

    fn a_node_that_loses_its_last_slot_stays_a_primary(kind) {
        let nodes = [(); 2].map(|()| Server::node(kind, BRISK));
        for (node, epoch) in nodes.iter().zip(1..) {
            node.client().ok(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
            node.client().ok("CLUSTER ADDSLOTS 3300");
        }
        meet(&nodes[0], &nodes[1]);
        wait_for_owner(&nodes, SLOT, &nodes[1]);
        assert_eq!(own_listing(&nodes[0]).flags, ["myself", "master"]);
    }
}
