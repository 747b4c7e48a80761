# None of these goes by `up`, which is 0 for a data node that is only asleep.
groups:
  - name: ebbstore
    rules:
      - alert: EbbstoreUnavailable
        expr: max(ebbstore_partitions_unavailable) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} partitions cannot be served; `ecadmin status` names the nodes that they wait for."
      - alert: EbbstoreNoLeader
        expr: absent(ebbstore_raft_leader == 1)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The coordinators have no leader, so nothing can fail over or wake."
      - alert: EbbstoreNodeDown
        expr: max by (node) (ebbstore_node_state{state="down"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} has failed, or did not wake."
      - alert: EbbstoreCoordinatorAway
        expr: max(ebbstore_coordinators_away) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} of the coordinators do not answer."
      - alert: EbbstoreDiskFull
        expr: ebbstore_disk_full == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is past its watermark, and refuses writes."
      - alert: EbbstoreNodeFilling
        expr: max by (node) (ebbstore_node_stored_bytes / ebbstore_node_capacity_bytes) > 0.8
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is {{ $value | humanizePercentage }} full."
      - alert: EbbstoreStoreDamaged
        expr: ebbstore_store_damaged == 1 or ebbstore_stores_set_aside > 0
        for: 0m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has met damage on its disk, which may be failing."
      - alert: EbbstoreDamageHealed
        expr: max(increase(ebbstore_healed_values_total[1h]) + increase(ebbstore_healing_rewrites_total[1h])) > 0
        for: 0m
        labels: { severity: warning }
        annotations:
          summary: "Damage has been healed in the last hour, so a disk may be failing; `ecadmin status` names its node."
      - alert: EbbstoreKeysLost
        expr: max(ebbstore_lost_keys) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Every copy of {{ $value }} keys is damaged; `ecadmin status` names them."
      - alert: EbbstoreCatchUpStuck
        expr: max(ebbstore_copies_catching_up) > 0
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "Copies have been catching up for six hours; `copy_rate` may be too low."
      - alert: EbbstoreCertificateExpiring
        expr: ebbstore_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days; `ecadmin init --renew` makes new ones."
