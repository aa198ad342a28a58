//! The rules of CLUSTER SETSLOT's manual page, on both kinds of node.

use slotwise_tests::{Cluster, Kind, on_both_kinds, wait_until};

use super::{SLOT, cluster_of, own_listing, owner_port, redirect, setslot, wait_for_owner};

const TRY_AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

/// `SLOT` is on its way from node 0 to node 1, and `{b}1` and `{b}2` have not moved yet.
fn migrating(kind: Kind, size: usize) -> Cluster {
    let cluster = cluster_of(kind, size);
    cluster.nodes[0].client().ok("MSET {b}1 one {b}2 two");
    cluster.open_migration(SLOT, 0, 1);
    cluster
}

fn ends_everywhere_when_told_to(kind: Kind, order: &[usize]) {
    let cluster = migrating(kind, 3);
    let nodes = &cluster.nodes;
    cluster.migrate_keys(0, 1, "{b}1 {b}2");
    order.iter().for_each(|index| nodes[*index].client().ok(&setslot("NODE", &nodes[1])));
    wait_for_owner(nodes, SLOT, &nodes[1]);
    wait_until("the slot to be closed", || nodes.iter().all(|node| own_listing(node).open_slots.is_empty()));
    assert_eq!(nodes[1].client().call("MGET {b}1 {b}2"), "[one, two]");
    for other in [0, 2] {
        assert_eq!(nodes[other].client().call("GET {b}1"), redirect("MOVED", &nodes[1]));
    }
}

on_both_kinds! {
    fn only_the_owner_migrates_and_only_another_node_imports(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        let refusal = nodes[1].client().call(&setslot("MIGRATING", &nodes[0]));
        assert_eq!(refusal, "-ERR I'm not the owner of hash slot 3300");
        let refusal = nodes[0].client().call(&setslot("IMPORTING", &nodes[1]));
        assert_eq!(refusal, "-ERR I'm already the owner of hash slot 3300");
        assert!(nodes.iter().all(|node| own_listing(node).open_slots.is_empty()));
    }

    fn a_migrating_slot_serves_the_keys_it_has_and_asks_for_the_rest(kind) {
        let nodes = migrating(kind, 2).nodes;
        let (mut source, ask) = (nodes[0].client(), redirect("ASK", &nodes[1]));
        assert_eq!(own_listing(&nodes[0]).open_slots, [format!("[3300->-{}]", nodes[1].id())]);
        assert_eq!(source.pipeline("APPEND {b}1 !\nGET {b}1"), "[4, one!]");
        assert_eq!(source.call("GET {b}3"), ask);
        assert_eq!(source.call("SET {b}3 new"), ask);
        assert_eq!(source.call("MGET {b}1 {b}2"), "[one!, two]");
        assert_eq!(source.call("MGET {b}3 {b}4"), ask);
        assert_eq!(source.call("MGET {b}1 {b}3"), TRY_AGAIN);
        assert_eq!(owner_port(&nodes[0], SLOT), Some(nodes[0].port));
    }

    fn an_importing_slot_serves_only_the_command_after_asking(kind) {
        let cluster = migrating(kind, 2);
        let nodes = &cluster.nodes;
        let (mut target, moved) = (nodes[1].client(), redirect("MOVED", &nodes[0]));
        assert_eq!(own_listing(&nodes[1]).open_slots, [format!("[3300-<-{}]", nodes[0].id())]);
        assert_eq!(target.call("SET {b}1 stray"), moved);
        assert_eq!(target.pipeline("ASKING\nSET {b}3 new\nGET {b}3"), format!("[OK, OK, {moved}]"));

        cluster.migrate_keys(0, 1, "{b}1");
        assert_eq!(nodes[0].client().call("GET {b}1"), redirect("ASK", &nodes[1]));
        assert_eq!(target.pipeline("ASKING\nMGET {b}1 {b}3"), "[OK, [one, new]]");
        assert_eq!(target.pipeline("ASKING\nMGET {b}1 {b}2"), format!("[OK, {TRY_AGAIN}]"));
    }

    fn stable_clears_both_states(kind) {
        let nodes = migrating(kind, 2).nodes;
        for node in &nodes {
            node.client().ok("CLUSTER SETSLOT 3300 STABLE");
            assert!(own_listing(node).open_slots.is_empty());
        }
        assert_eq!(nodes[0].client().call("MGET {b}1 {b}3"), "[one, (nil)]");
        let moved = redirect("MOVED", &nodes[0]);
        assert_eq!(nodes[1].client().pipeline("ASKING\nGET {b}3"), format!("[OK, {moved}]"));
    }

    fn the_owner_gives_a_slot_away_only_when_no_database_has_keys_in_it(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        let mut owner = nodes[0].client();
        let refusal =
            "-ERR Can't assign hashslot 3300 to a different node while I still hold keys for this hash slot.";
        for db in [0, 5] {
            assert_eq!(owner.pipeline(&format!("SELECT {db}\nSET b 1")), "[OK, OK]");
            assert_eq!(nodes[0].client().call(&setslot("NODE", &nodes[1])), refusal);
            owner.ok(&setslot("NODE", &nodes[0]));
            assert_eq!(owner.call("DEL b"), 1);
        }
        owner.ok(&setslot("NODE", &nodes[1]));
        assert_eq!(owner.call("GET b"), redirect("MOVED", &nodes[1]));
    }

    fn giving_a_slot_away_clears_migrating(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        let mut source = nodes[0].client();
        source.ok(&setslot("MIGRATING", &nodes[1]));
        source.ok(&setslot("NODE", &nodes[1]));
        assert!(own_listing(&nodes[0]).open_slots.is_empty());
        assert_eq!(source.call("GET b"), redirect("MOVED", &nodes[1]));
    }

    fn ending_an_import_takes_a_new_epoch_unless_the_nodes_is_the_greatest(kind) {
        let nodes = cluster_of(kind, 3).nodes;
        let mut target = nodes[1].client();
        assert_eq!(own_listing(&nodes[1]).epoch, 2);
        for slot in [3300, 3301] {
            target.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", nodes[0].id()));
            target.ok(&format!("CLUSTER SETSLOT {slot} NODE {}", nodes[1].id()));
            let own = own_listing(&nodes[1]);
            assert_eq!((own.epoch, own.open_slots.len()), (4, 0));
        }
        target.ok("SET b 1");
    }

    fn a_third_node_that_is_told_redirects_to_the_new_owner_at_once(kind) {
        let nodes = cluster_of(kind, 3).nodes;
        let transaction = format!("MULTI\n{}\nCLUSTER SLOTS\nEXEC", setslot("NODE", &nodes[1]));
        let replies = nodes[2].client().pipeline(&transaction).to_string();
        assert!(replies.contains(&format!("[3300, 3300, [127.0.0.1, {},", nodes[1].port)), "{replies}");
    }

    fn the_six_steps_move_a_slot(kind) {
        ends_everywhere_when_told_to(kind, &[1, 0, 2]);
    }

    fn the_other_nodes_need_not_be_told(kind) {
        ends_everywhere_when_told_to(kind, &[1, 0]);
    }

    fn older_tools_may_tell_the_source_first(kind) {
        ends_everywhere_when_told_to(kind, &[0, 1]);
    }

    fn older_tools_may_tell_only_the_target(kind) {
        ends_everywhere_when_told_to(kind, &[1]);
    }

    fn older_tools_may_tell_only_the_source(kind) {
        ends_everywhere_when_told_to(kind, &[0]);
    }

    fn every_form_takes_a_timeout(kind) {
        let nodes = cluster_of(kind, 2).nodes;
        nodes[1].client().ok(&format!("{} TIMEOUT 0", setslot("IMPORTING", &nodes[0])));
        nodes[0].client().ok(&format!("{} TIMEOUT 5", setslot("MIGRATING", &nodes[1])));
        nodes[0].client().ok("CLUSTER SETSLOT 3300 STABLE TIMEOUT 5");
        nodes[1].client().ok(&format!("{} TIMEOUT 5", setslot("NODE", &nodes[1])));
        wait_for_owner(&nodes, SLOT, &nodes[1]);
    }
}
