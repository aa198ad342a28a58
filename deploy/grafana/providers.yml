apiVersion: 1
providers:
  - name: Slotwise
    type: file
    options: {path: /etc/grafana/dashboards}
