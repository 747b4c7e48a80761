rule_files: [alerts.yml]
tests:
  - name: a node that is down is reported, and one that sleeps is not
    interval: 1m
    input_series:
      - { series: 'ebbstore_node_state{node="n4", state="down"}', values: 1x10 }
      - { series: 'ebbstore_node_state{node="n5", state="down"}', values: 0x10 }
      - { series: 'ebbstore_node_state{node="n5", state="asleep"}', values: 1x10 }
    alert_rule_test:
      - eval_time: 6m
        alertname: EbbstoreNodeDown
        exp_alerts:
          - exp_labels: { node: n4, severity: warning }
            exp_annotations: { summary: "n4 has failed, or did not wake." }
  - name: followers alone are no leader
    interval: 1m
    input_series:
      - { series: 'ebbstore_raft_leader{instance="c1"}', values: 1x3 0x5 }
      - { series: 'ebbstore_raft_leader{instance="c2"}', values: 0x9 }
    alert_rule_test:
      - { eval_time: 3m, alertname: EbbstoreNoLeader, exp_alerts: [] }
      - eval_time: 6m
        alertname: EbbstoreNoLeader
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The coordinators have no leader, so nothing can fail over or wake." }
