//! What the commands say, beside Valkey.

use slotwise_tests::{Cluster, Kind, Value, on_both_kinds, wait_until};

use super::{RANGE, fill, limit_rate, stall_export, two_nodes};

/// Without what differs from run to run, and without the field that Valkey has beyond its command page.
fn portrait(cluster: &Cluster, node: usize, protocol: u8) -> String {
    let mut client = cluster.nodes[node].client();
    client.call(&format!("HELLO {protocol}"));
    let jobs = client.call("CLUSTER GETSLOTMIGRATIONS");
    let field = |pair: &[Value]| match (pair[0].to_string().as_str(), &pair[1]) {
        ("remaining_repl_size", _) => String::new(),
        ("name", name) => format!("name:{} ", name.bytes().len()),
        (name, Value::Scalar(b':', _)) => format!("{name}:integer "),
        (name, value) => {
            let node = cluster.nodes.iter().position(|node| *value == node.id());
            format!("{name}:{} ", node.map_or(format!("{value:?}"), |node| node.to_string()))
        }
    };
    let job = |job: &Value| match job {
        Value::Aggregate(kind, fields) => {
            format!("{} {}\n", char::from(*kind), fields.chunks(2).map(field).collect::<String>())
        }
        scalar => panic!("{scalar}"),
    };
    jobs.items().iter().map(job).collect()
}

fn story(kind: Kind) -> Vec<String> {
    let (mut cluster, mut told) = (Cluster::start(&[kind; 2], ""), Vec::new());
    let replica = cluster.add_replica(1, kind, "");
    let (mut source, target) = (cluster.nodes[0].client(), cluster.nodes[1].id());
    let export = |ranges: &str| format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {target}");
    told.push(cluster.nodes[replica].client().call(&export("1 2")).to_string());
    source.pipeline(&format!("SET b 1\n{}", export("5 6 1 2 3300 3300")));
    cluster.nodes.iter().for_each(|node| assert_eq!(node.job_outcome(), "success"));
    cluster.wait_until_agreed();
    told.push(source.call("GET b").to_string().replace(&cluster.nodes[1].address(), "target"));

    let open = format!("CLUSTER SETSLOT 11 MIGRATING {target}");
    told.push(
        source.pipeline(&format!("{open}\n{}\nCLUSTER SETSLOT 11 STABLE", export("10 12"))).to_string(),
    );
    told.extend(
        [2, 3]
            .into_iter()
            .flat_map(|protocol| (0..3).map(move |node| (node, protocol)))
            .map(|(node, protocol)| portrait(&cluster, node, protocol)),
    );
    cluster.nodes[1].process.freeze();
    told.push(
        source
            .pipeline(&format!(
                "{}\n{}\n{open}\nCLUSTER CANCELSLOTMIGRATIONS",
                export("10 12"),
                export("12 13")
            ))
            .to_string(),
    );
    told.push(cluster.nodes[0].job_outcome());
    source.pipeline(&format!("{}\nFLUSHALL", export("20 22")));
    told.push(cluster.nodes[0].job_outcome());
    told
}

#[test]
#[ignore = "needs valkey-server"]
fn jobs_and_refusals_are_valkeys() {
    story(Kind::Slotwise)
        .iter()
        .zip(story(Kind::Valkey))
        .for_each(|(ours, theirs)| assert_eq!(*ours, theirs));
}

#[test]
#[ignore = "needs valkey-server"]
fn a_peer_of_the_other_kind_is_refused_with_advice() {
    let cluster = Cluster::start(&[Kind::Slotwise, Kind::Valkey], "");
    for (from, ranges) in [(0, "1 2"), (1, "9000 9001")] {
        cluster.begin_export(ranges, from, 1 - from);
        let outcome = cluster.nodes[from].job_outcome();
        assert!(outcome.starts_with("failed") && outcome.contains("with CLUSTER SETSLOT"), "{outcome}");
    }
}

#[test]
fn the_list_keeps_active_jobs_and_the_latest_others() {
    let mut cluster = Cluster::start(&[Kind::Slotwise; 3], "--cluster-slot-migration-log-max-len 2");
    let ranges = |cluster: &Cluster| {
        let jobs = cluster.nodes[0].client().call("CLUSTER GETSLOTMIGRATIONS");
        jobs.items().iter().map(|job| job.field("slot_ranges").to_string()).collect::<Vec<_>>()
    };
    fill(&cluster.nodes[0], 100);
    stall_export(&cluster);
    let mut target = cluster.nodes[1].client();
    assert_eq!(target.call("CLUSTER SETSLOT 3300 STABLE"), "-ERR Slot import in progress.");
    target.ok("CLUSTER SETSLOT 1 STABLE");
    assert!(target.call("CLUSTER SYNCSLOTS SLOTWISE 2 IMPORT").to_string().contains("version 1"));
    let [one, other] = [1, 2].map(|node| cluster.nodes[node].id());
    cluster.nodes[0]
        .client()
        .ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 1 1 NODE {one} SLOTSRANGE 2 2 4 4 NODE {other}"));
    wait_until("the older of the two to be forgotten", || ranges(&cluster).len() == 2);
    cluster.nodes[0].client().ok("CONFIG SET cluster-slot-migration-log-max-len 0");
    wait_until("only the active job to be left", || ranges(&cluster) == [RANGE.replace(' ', "-")]);
    limit_rate(&cluster.nodes[0], "0");
    wait_until("it to end", || ranges(&cluster).is_empty());
    cluster.wait_until_agreed();
    assert_eq!(
        [1, 2, 3, 4, 3300].map(|slot| cluster.owner(slotwise_common::slot::Slot::from_low_bits(slot))),
        [1, 2, 0, 2, 1]
    );
    cluster.nodes[1].recover();
    assert_eq!(cluster.nodes[1].job(), None);
}

#[test]
fn a_target_that_is_a_replica_or_has_the_slot_open_says_so() {
    let mut cluster = two_nodes("");
    let replica = cluster.add_replica(1, Kind::Slotwise, "");
    cluster.nodes[1].client().ok(&format!("CLUSTER SETSLOT 1 IMPORTING {}", cluster.nodes[0].id()));
    for (target, reason) in [(replica, "only be used on primary nodes."), (1, "being manually imported")] {
        cluster.begin_export("1 2", 0, target);
        assert!(cluster.nodes[0].job_outcome().ends_with(reason));
    }
}

on_both_kinds! {
    fn slot_stats_count_keys_and_on_request_traffic(kind) {
        let cluster = Cluster::start(&[kind], "--cluster-slot-stats-enabled yes");
        let mut client = cluster.nodes[0].client();
        client.pipeline("SET b 12345\nGET b\nGET a");
        let rows = client.call("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1");
        let [slot, stats] = rows.items()[0].items() else { panic!("{rows}") };
        let figures = ["key-count", "network-bytes-in", "network-bytes-out"].map(|name| stats.field(name).integer());
        assert_eq!((slot.integer(), figures), (3300, [1, 51, 16]));
    }
}
