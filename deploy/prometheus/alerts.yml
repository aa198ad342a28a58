groups:
  - name: slotwise
    rules:
      - alert: SlotwiseMigrationStuck
        expr: slotwise_node_migration_active == 1 and changes(slotwise_node_migration_bytes_done[2m]) == 0 and changes(slotwise_node_migration_slots[2m]) == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "The migration from {{ $labels.source }} to {{ $labels.target }} is not getting any further."
      - alert: SlotwiseMigrationFailed
        expr: increase(slotwise_node_migrations_total{outcome="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A migration from {{ $labels.instance }} has failed. slotwise cluster migrations says why."
      - alert: SlotwiseSlotsUncovered
        expr: max(slotwise_proxy_slots{state="unassigned"}) > 0 or max(slotwise_node_slots{state="unsettled"}) > 0 or max(1 - slotwise_node_cluster_up) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some slots are not being served. slotwise cluster check says why."
      - alert: SlotwiseNodeDown
        expr: up{job=~"slotwise-.+", spare!="true"} == 0 or (up{spare="true"} == 0 and max_over_time(up{spare="true"}[1h]) == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: SlotwiseReplicaLagging
        expr: slotwise_node_replica_lag_bytes > 64 * 2^20 or slotwise_node_replica_silence_seconds > 10 or slotwise_node_primary_link_down == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A replica in the shard of {{ $labels.instance }} is behind, and a failover would lose writes."
      - alert: SlotwiseClientErrors
        expr: increase(slotwise_proxy_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Clients of {{ $labels.instance }} have had errors: {{ $labels.cause }}."
      - alert: SlotwisePersistenceFailing
        expr: slotwise_node_persistence_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log or its snapshot."
