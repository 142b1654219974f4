# Other programs export hw_* too, so those rules are joined to nicwarden_armed.
# A paused NIC is being worked on, so only its open cases alert.
groups:
  - name: nicwarden
    rules:
      - alert: NICLost
        expr: hw_status{hw_state="failed"} == 1 and on (job, instance, hw_id) nicwarden_armed unless on (job, instance, hw_id) nicwarden_paused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.hw_name }} on {{ $labels.instance }} is out of service. See 'nicwarden status'."
      - alert: NICDegraded
        expr: hw_status{hw_state="degraded"} == 1 and on (job, instance, hw_id) nicwarden_armed unless on (job, instance, hw_id) nicwarden_paused == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.hw_name }} on {{ $labels.instance }} is degraded. See 'nicwarden status'."
      # One that is only observed may be an unused port.
      - alert: NICLinkDown
        expr: hw_network_up == 0 and on (job, instance, hw_id) nicwarden_armed == 1 unless on (job, instance, hw_id) hw_status{hw_state="failed"} == 1 unless on (job, instance, hw_id) nicwarden_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.hw_name }} on {{ $labels.instance }} has no link, or is gone."
      # A requested reset is no outage. An older daemon has only the count of all losses.
      # The comparison finds an outage that kept its host unheard for longer than increase() looks back.
      - alert: NICOutage
        expr: |
          (
            (increase(nicwarden_outages_unplanned_total[15m]) or increase(nicwarden_outages_total[15m])) > 0
            or nicwarden_outages_unplanned_total > 0 != last_over_time(nicwarden_outages_unplanned_total[6h] offset 15m)
          )
          unless on (job, instance, hw_id) max_over_time(nicwarden_paused[15m]) == 1
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.hw_name }} on {{ $labels.instance }} had an outage. See 'nicwarden incidents'."
      - alert: NICCaseOpen
        expr: nicwarden_case == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.hw_name }} on {{ $labels.instance }} has {{ $labels.nicwarden_class }}. See 'nicwarden faults'."
      # Counts the hosts that, within ten minutes, lost a link or their neighbours with no
      # failure of the NIC, or went unheard. Once it fires, it also counts those still cut off.
      # "Many" is 1% of a job's hosts, and at least 3: set it just below your smallest rack.
      - alert: NetworkPathLost
        expr: |
          count by (job) (count by (job, instance) (
            (
              increase(nicwarden_ereports_total{nicwarden_class=~"ereport.io.link.(silent|down)"}[10m]) > 0
              or (nicwarden_silent == 1 or hw_network_up == 0 and max_over_time(hw_network_up[6h]) == 1 and on (job, instance, hw_id) nicwarden_armed)
                and on (job) ALERTS{alertname="NetworkPathLost", alertstate="firing"}
            )
            unless on (job, instance, hw_id) (
              increase(nicwarden_failures_total[10m]) > 0 or max_over_time(nicwarden_paused[10m]) == 1
            )
            or (
              last_over_time(nicwarden_problems[10m])
              or last_over_time(nicwarden_problems[6h]) and on (job) ALERTS{alertname="NetworkPathLost", alertstate="firing"}
            )
            unless on (job, instance) nicwarden_problems
          ))
          >= clamp_min(count by (job) (last_over_time(nicwarden_problems[6h])) / 100, 3)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} hosts lost their path at once. Look at the network before their NICs."
      # A host whose only uplink is dead cannot say so.
      - alert: NicwardenSilent
        expr: max_over_time(nicwarden_problems[6h]) unless on (job, instance) nicwarden_problems
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Nothing is heard from nicwarden on {{ $labels.instance }}."
      - alert: NicwardenStuck
        expr: nicwarden_loops_stuck > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "nicwarden on {{ $labels.instance }} has stopped supervising a NIC. Restart it."
      - alert: NicwardenTrouble
        expr: nicwarden_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "nicwarden on {{ $labels.instance }} has trouble with its disk or config. See 'nicwarden status'."
      - alert: NicwardenExportBehind
        expr: nicwarden_export_backlog > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "nicwarden on {{ $labels.instance }} cannot deliver its {{ $labels.nicwarden_signal }}."
