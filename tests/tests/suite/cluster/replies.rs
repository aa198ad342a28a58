//! Replies and error texts beside Valkey's.

use slotwise_tests::{Cluster, Kind, Value};

use super::cluster_of;

/// For the first of two nodes, separated by `;`. `ME` and `PEER` stand for their ids.
const SUBCOMMANDS: &str = "\
    nothing; myid x; keyslot; keyslot {a}b; keyslot \"\"
    addslots; addslots x; addslots 16384; addslots -1; addslots 01; addslots 1 x; addslots 1 1
    addslotsrange 1; addslotsrange 1 2 3; addslotsrange 5 2; addslotsrange 1 2 5 2; addslotsrange 1 2 x 2
    delslots 1 1; delslots 1 1 x; delslotsrange 1 2 2 3; delslotsrange 1 2 3; delslotsrange 2 1
    setslot 1; setslot x stable; setslot 16384 stable; setslot 1 nothing; setslot 1 stable; setslot 1 stable x
    setslot 1 stable timeout; setslot 1 stable timeout x; setslot 1 stable timeout -1
    setslot 1 stable timeout 1.5; setslot 1 stable timeout 9223372036854775807; setslot 1 stable x timeout 1
    setslot 1 migrating; setslot 1 migrating x; setslot 1 migrating ME; setslot 1 migrating timeout 1
    setslot 9000 migrating x; setslot 1 importing x; setslot 9000 importing x; setslot 9000 importing ME
    setslot 9000 node; setslot 9000 node x; setslot 9000 node PEER; setslot 3300 node PEER
    meet 127.0.0.1; meet x 1; meet localhost 1; meet 127.0.0.1 x; meet 127.0.0.1 1 x; meet 127.0.0.1 0
    meet 127.0.0.1 70000; meet 127.0.0.1 60000; meet 127.0.0.1 1 0; meet 127.0.0.1 1 70000; MEET x 1 2 3
    forget x; forget aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa; forget ME
    reset x; reset hard x; reset; reset hard; flushslots
    set-config-epoch x; set-config-epoch -1; set-config-epoch 9; bumpepoch; bumpepoch; saveconfig
    countkeysinslot x; countkeysinslot -1; countkeysinslot 16384; countkeysinslot 3300; countkeysinslot 1
    getkeysinslot x 1; getkeysinslot 1 x; getkeysinslot 1 -1; getkeysinslot 16384 1; getkeysinslot 3300 0
    getkeysinslot 3300 9; getkeysinslot 1 9
    replicate x; replicate ME; replicate PEER; replicate a b; replicate no one; replicas x; replicas PEER; slaves ME
    failover; failover x; failover force x; count-failure-reports x; count-failure-reports PEER
    flushslot x; flushslot 1 x; flushslot 1 sync x; flushslot 1 async
    migrateslots a b; migrateslots slotsrange 1; migrateslots slotsrange 1 2; migrateslots slotsrange 1 2 node
    migrateslots slotsrange node PEER; migrateslots slotsrange 1 node PEER; migrateslots slotsrange 2 1 node PEER
    migrateslots slotsrange 1 20000 node PEER; migrateslots slotsrange -1 2 node PEER; migrateslots slotsrange 1 2 to PEER
    migrateslots slotsrange 1 2 2 3 node PEER; migrateslots slotsrange 1 2 node ME; migrateslots slotsrange 1 2 node x
    migrateslots slotsrange 1 2 node aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa; migrateslots slotsrange 9000 9001 node x
    migrateslots slotsrange 8000 9000 node PEER; migrateslots slotsrange 1 2 node PEER x
    migrateslots slotsrange 1 2 node PEER slotsrange 2 3 node PEER; migrateslots slotsrange 1 2 node PEER slotsrange
    cancelslotmigrations; getslotmigrations; getslotmigrations x
    slot-stats slotsrange 3299 3301; slot-stats slotsrange 9000 9001; slot-stats slotsrange 2 1; slot-stats slotsrange 1
    slot-stats slotsrange 1 x; slot-stats x y; slot-stats orderby key-count; slot-stats orderby key-count limit 2 asc
    slot-stats orderby cpu-usec; slot-stats orderby key-count limit 0; slot-stats orderby key-count limit
    slot-stats orderby key-count asc desc; slot-stats orderby key-count limit 1 limit 1; slot-stats orderby key-count x
    delslots 7 8; migrateslots slotsrange 7 7 node PEER; delslots 9 7; addslots 7 7; addslots 7 8 9; addslotsrange 7 8 8 8; addslotsrange 7 8";

fn replies(cluster: &Cluster, protocol: u8) -> Vec<(&'static str, Value)> {
    let (me, peer, mut client) = (cluster.nodes[0].id(), cluster.nodes[1].id(), cluster.nodes[0].client());
    client.pipeline(&format!("HELLO {protocol}\nSELECT 1\nSET {{b}}1 1\nSELECT 0\nSET b 1"));
    let ask = |words: &'static str| {
        (
            words,
            client
                .call(&format!("CLUSTER {}", words.replace("PEER", &peer).replace(" ME", &format!(" {me}")))),
        )
    };
    SUBCOMMANDS.split([';', '\n']).map(str::trim).map(ask).collect()
}

/// The types of a reply, and the names of its fields.
fn shape(reply: &Value) -> String {
    match reply {
        Value::Scalar(kind, text) => {
            let text = String::from_utf8_lossy(text);
            let names = text.lines().filter_map(|line| Some(line.rsplit_once(':')?.0));
            let names = names.filter(|name| !name.contains("messages_") || name.matches('_').count() == 3);
            let is_word =
                text.len() < 30 && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-');
            format!("{}{}", char::from(*kind), if is_word { text.to_string() } else { names.collect() })
        }
        Value::Null(_) => reply.to_string(),
        Value::Aggregate(kind, items) => {
            format!("{}{:?}", char::from(*kind), items.iter().map(shape).collect::<Vec<_>>())
        }
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn replies_and_errors_are_valkeys() {
    for protocol in [2, 3] {
        let [ours, theirs] =
            [Kind::Slotwise, Kind::Valkey].map(|kind| replies(&cluster_of(kind, 2), protocol));
        ours.iter().zip(&theirs).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn reports_have_valkeys_fields() {
    let cluster = Cluster::start(&[Kind::Slotwise, Kind::Valkey], super::BRISK);
    for protocol in [2, 3] {
        let [ours, theirs] = [0, 1].map(|index| {
            let mut client = cluster.nodes[index].client();
            client.call(&format!("HELLO {protocol}"));
            let link = slotwise_tests::wait_for("an idle link", || {
                let links = client.call("CLUSTER LINKS");
                links
                    .items()
                    .first()
                    .filter(|link| link.items()[1] == "to" && link.items()[7] == "r")
                    .cloned()
            });
            let Value::Scalar(nodes_type, _) = client.call("CLUSTER NODES") else {
                panic!("NODES is no text")
            };
            (
                shape(&client.pipeline("CLUSTER INFO\nCLUSTER MYID\nCLUSTER MYSHARDID")),
                shape(&link),
                nodes_type,
            )
        });
        assert_eq!(ours, theirs);
    }
}
