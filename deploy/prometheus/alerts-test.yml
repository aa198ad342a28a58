# Each alert is quiet at first, and then fires.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: 'slotwise_node_migration_active{source="a", target="b"}'
        values: 1x20
      - series: 'slotwise_node_migration_slots{source="a", target="b"}'
        values: 5x20
      - series: 'slotwise_node_migration_bytes_done{source="a", target="b"}'
        values: 0+100x10 1000x10
    alert_rule_test:
      - {alertname: SlotwiseMigrationStuck, eval_time: 10m, exp_alerts: []}
      - alertname: SlotwiseMigrationStuck
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, source: a, target: b}
            exp_annotations: {summary: "The migration from a to b is not getting any further."}
  - interval: 1m
    input_series:
      - series: 'slotwise_node_migrations_total{instance="a", outcome="failed"}'
        values: 0x5 1x5
      - series: 'slotwise_node_migrations_total{instance="a", outcome="success"}'
        values: 0+1x10
    alert_rule_test:
      - {alertname: SlotwiseMigrationFailed, eval_time: 5m, exp_alerts: []}
      - alertname: SlotwiseMigrationFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, outcome: failed}
            exp_annotations: {summary: "A migration from a has failed. slotwise cluster migrations says why."}
  - interval: 1m
    input_series:
      - series: 'slotwise_proxy_slots{state="unassigned"}'
        values: 0x5 3x5
      - series: 'slotwise_node_cluster_up'
        values: 1x10
    alert_rule_test:
      - {alertname: SlotwiseSlotsUncovered, eval_time: 5m, exp_alerts: []}
      - alertname: SlotwiseSlotsUncovered
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Some slots are not being served. slotwise cluster check says why."}
  - interval: 1m
    input_series:
      - series: 'up{job="slotwise-node", instance="a"}'
        values: 1x5 0x5
      - series: 'up{job="slotwise-node", instance="b", spare="true"}'
        values: 0x10
    alert_rule_test:
      - {alertname: SlotwiseNodeDown, eval_time: 5m, exp_alerts: []}
      - alertname: SlotwiseNodeDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: slotwise-node, instance: a}
            exp_annotations: {summary: "a does not answer."}
  - interval: 1m
    input_series:
      - series: 'slotwise_node_replica_silence_seconds{instance="a"}'
        values: 1x5 30x5
    alert_rule_test:
      - {alertname: SlotwiseReplicaLagging, eval_time: 5m, exp_alerts: []}
      - alertname: SlotwiseReplicaLagging
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "A replica in the shard of a is behind, and a failover would lose writes."}
  - interval: 1m
    input_series:
      - series: 'slotwise_proxy_failures_total{instance="a", cause="gave_up"}'
        values: 0x5 2x5
    alert_rule_test:
      - {alertname: SlotwiseClientErrors, eval_time: 5m, exp_alerts: []}
      - alertname: SlotwiseClientErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, cause: gave_up}
            exp_annotations: {summary: "Clients of a have had errors: gave_up."}
  - interval: 1m
    input_series:
      - series: 'slotwise_node_persistence_failing{instance="a"}'
        values: 0x5 1x5
    alert_rule_test:
      - {alertname: SlotwisePersistenceFailing, eval_time: 5m, exp_alerts: []}
      - alertname: SlotwisePersistenceFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a cannot write its log or its snapshot."}
