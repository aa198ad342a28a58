//! The metrics, as Prometheus and the dashboards see them.

use std::process::Command;

use serde_json::Value as Json;
use slotwise_tests::{Cluster, Kind, Ports, Process, Server, http_get, output_of, wait_until};

use super::{checkout, query};
use crate::proxy::reshard::under_checked_load;
use crate::proxy::rig::slot;

fn dashboard_queries() -> Vec<String> {
    let files = std::fs::read_dir(checkout().join("deploy/grafana/dashboards")).unwrap();
    let boards: Vec<Json> = files
        .map(|file| serde_json::from_slice(&std::fs::read(file.unwrap().path()).unwrap()).unwrap())
        .collect();
    let targets = boards
        .iter()
        .flat_map(|board| board["panels"].as_array().unwrap())
        .filter_map(|panel| panel["targets"].as_array());
    targets
        .flatten()
        .map(|target| {
            target["expr"].as_str().unwrap().replace("$__rate_interval", "15s").replace("$__range", "5m")
        })
        .collect()
}

#[test]
#[ignore = "needs prometheus and promtool"]
fn every_dashboard_query_has_data_and_the_progress_is_true() {
    let mut cluster = Cluster::start(&[Kind::Slotwise; 3], "--appendonly yes");
    cluster.add_replica(1, Kind::Slotwise, "");
    let (proxy, ports, source) = (cluster.proxy(""), Ports::reserve(), &cluster.nodes[0]);
    let targets: Vec<_> =
        cluster.nodes.iter().chain([&proxy]).map(|server| format!("127.0.0.1:{}", server.port + 1)).collect();
    let config = format!(
        "global: {{scrape_interval: 500ms}}\nscrape_configs: [{{job_name: all, static_configs: [{{targets: {targets:?}}}]}}]"
    );
    std::fs::write(proxy.path("prometheus.yml"), config).unwrap();
    let mut command = Command::new("prometheus");
    command.current_dir(&proxy.folder).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address=127.0.0.1:{}", ports.first),
    ]);
    let _prometheus = Process::spawn(command, &proxy.path("prometheus.log"));
    let figure = |name: &str, method: &str| {
        query(ports.first, &format!("slotwise_node_migration_{name}{{method=\"{method}\"}}"))
    };

    let words = |tag, count| {
        (0..count).fold("MSET".to_owned(), |words, key| words + &format!(" {{{tag}}}{key} {key:0100}"))
    };
    [("b", 20_000), ("f", 300)]
        .into_iter()
        .for_each(|(tag, count)| _ = source.client().call_words(&words(tag, count)));
    let mut unanswered = dashboard_queries();
    assert!(unanswered.len() > 30);
    under_checked_load(&proxy, || {
        cluster.open_migration(slot("f"), 0, 2);
        cluster.migrate_keys(0, 2, "{f}1 {f}2");
        wait_until("an open slot's progress", || {
            (figure("keys_done", "setslot"), figure("keys_left", "setslot")) == (vec![2.0], vec![298.0])
        });
        cluster.finish_migration(slot("f"), 0, 2);

        source.client().ok("CONFIG SET cluster-slot-migration-rate-limit 30kb");
        cluster.begin_export("3300 3300", 0, 1);
        wait_until("each query to have data", || {
            assert!(!proxy.client().call("SUNIONSTORE c a").is_error());
            unanswered.retain(|expression| query(ports.first, expression).is_empty());
            unanswered.is_empty()
        });
        assert_eq!(
            query(
                ports.first,
                "slotwise_node_migration_keys_done{method='atomic'} + slotwise_node_migration_keys_left"
            ),
            [20_000.0]
        );
        source.client().ok("CONFIG SET cluster-slot-migration-rate-limit 0");
    });
    wait_until("both to succeed", || {
        query(ports.first, "slotwise_node_migration_outcome{outcome='success'}").len() == 2
    });
    for (method, keys) in [("atomic", 20_000.0), ("setslot", 300.0)] {
        assert_eq!(
            ["keys_done", "keys_left", "active", "slots"].map(|name| figure(name, method)),
            [[keys], [0.0], [0.0], [1.0]]
        );
    }
    for server in [source, &cluster.nodes[1], &proxy] {
        std::fs::write(server.path("metrics"), Server::scrape(server.port + 1)).unwrap();
        output_of(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(std::fs::File::open(server.path("metrics")).unwrap()),
        );
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_passes_the_configuration_and_the_rules() {
    for args in ["check config prometheus.yml", "test rules alerts-test.yml"] {
        assert!(
            output_of(
                Command::new("promtool")
                    .current_dir(checkout().join("deploy/prometheus"))
                    .args(args.split(' '))
            )
            .contains("SUCCESS")
        );
    }
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn the_redis_exporter_reads_a_node_and_the_proxy() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let proxy = Server::proxy(node.port, "");
    proxy.client().ok("SET a 1");
    for server in [&node, &proxy] {
        let (ports, mut command) = (Ports::reserve(), Command::new("prometheus-redis-exporter"));
        command.args([
            "-redis.addr",
            &server.address(),
            "-web.listen-address",
            &format!("127.0.0.1:{}", ports.first),
        ]);
        let _exporter = Process::spawn(command, &server.path("exporter.log"));
        let page = slotwise_tests::wait_for("the exporter", || http_get(ports.first, "/metrics").ok());
        for sample in ["\nredis_up 1\n", "\nredis_db_keys{db=\"db0\"} 1\n", "\nredis_memory_used_bytes "] {
            assert!(page.contains(sample), "{sample}");
        }
    }
}

#[test]
fn a_process_is_healthy_at_once_and_ready_with_its_cluster() {
    let node = Server::node(Kind::Slotwise, "");
    let proxy = Server::proxy(node.port, "");
    for server in [&node, &proxy] {
        assert!(http_get(server.port + 1, "/healthz").is_ok());
        assert!(http_get(server.port + 1, "/readyz").unwrap_err().starts_with("HTTP/1.1 503"));
    }
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    [node, proxy]
        .iter()
        .for_each(|server| wait_until("readiness", || http_get(server.port + 1, "/readyz").is_ok()));
}
