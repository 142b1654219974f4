# promtool test rules deploy/alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a loss that lasts pages once, and a brief one does not
    interval: 1m
    input_series:
      - {series: 'nicwarden_armed{instance="a", hw_id="1"}', values: 1x30}
      - {series: 'hw_status{instance="a", hw_id="1", hw_name="eth0", hw_state="failed"}', values: 0 1 0 0 1x20}
      - {series: 'hw_network_up{instance="a", hw_id="1", hw_name="eth0"}', values: 1 0 1 1 0x20}
      - {series: 'hw_status{instance="a", hw_id="fan", hw_state="failed"}', values: 1x30}
    alert_rule_test:
      - {alertname: NICLost, eval_time: 2m}
      - {alertname: NICLinkDown, eval_time: 15m}
      - alertname: NICLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, hw_id: "1", hw_name: eth0, hw_state: failed}
            exp_annotations: {summary: "eth0 on a is out of service. See 'nicwarden status'."}

  - name: a paused NIC pages only if its loss outlasts the pause
    interval: 1m
    input_series:
      - {series: 'nicwarden_armed{instance="a", hw_id="1"}', values: 1x40}
      - {series: 'nicwarden_paused{instance="a", hw_id="1"}', values: 1x29 0x10}
      - {series: 'hw_status{instance="a", hw_id="1", hw_name="eth0", hw_state="failed"}', values: 0x24 1x15}
      - {series: 'hw_status{instance="a", hw_id="1", hw_name="eth0", hw_state="degraded"}', values: 1x24 0x15}
      - {series: 'hw_network_up{instance="a", hw_id="1", hw_name="eth0"}', values: 0x40}
      - {series: 'nicwarden_outages_total{instance="a", hw_id="1", hw_name="eth0"}', values: 0x24 1x15}
    alert_rule_test:
      - {alertname: NICDegraded, eval_time: 20m}
      - {alertname: NICLinkDown, eval_time: 20m}
      - {alertname: NICLost, eval_time: 29m}
      - {alertname: NICOutage, eval_time: 32m}
      - alertname: NICLost
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, hw_id: "1", hw_name: eth0, hw_state: failed}
            exp_annotations: {summary: "eth0 on a is out of service. See 'nicwarden status'."}

  - name: degraded
    interval: 1m
    input_series:
      - {series: 'nicwarden_armed{instance="a", hw_id="1"}', values: 0x30}
      - {series: 'hw_status{instance="a", hw_id="1", hw_name="eth0", hw_state="degraded"}', values: 1x30}
    alert_rule_test:
      - {alertname: NICDegraded, eval_time: 14m}
      - alertname: NICDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, hw_id: "1", hw_name: eth0, hw_state: degraded}
            exp_annotations: {summary: "eth0 on a is degraded. See 'nicwarden status'."}

  - name: an unused port raises no alarm
    interval: 1m
    input_series:
      - {series: 'nicwarden_armed{instance="a", hw_id="1"}', values: 1x30}
      - {series: 'nicwarden_armed{instance="a", hw_id="2"}', values: 0x30}
      - {series: 'hw_network_up{instance="a", hw_id="1", hw_name="eth0"}', values: 0x30}
      - {series: 'hw_network_up{instance="a", hw_id="2", hw_name="eth1"}', values: 0x30}
    alert_rule_test:
      - alertname: NICLinkDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, hw_id: "1", hw_name: eth0}
            exp_annotations: {summary: "eth0 on a has no link, or is gone."}

  - name: an outage between two scrapes is seen, and its alert clears
    interval: 1m
    input_series:
      - {series: 'nicwarden_outages_total{instance="a", hw_name="eth0"}', values: 0x4 1x20 0x20}
    alert_rule_test:
      - {alertname: NICOutage, eval_time: 4m}
      - {alertname: NICOutage, eval_time: 30m} # The daemon has restarted.
      - alertname: NICOutage
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: info, instance: a, hw_name: eth0}
            exp_annotations: {summary: "eth0 on a had an outage. See 'nicwarden incidents'."}

  - name: a requested reset is no outage
    interval: 1m
    input_series:
      - {series: 'nicwarden_outages_total{instance="a", hw_name="eth0"}', values: 0x4 1x4 2x5}
      - {series: 'nicwarden_outages_unplanned_total{instance="a", hw_name="eth0"}', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: NICOutage, eval_time: 8m}
      - alertname: NICOutage
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: info, instance: a, hw_name: eth0}
            exp_annotations: {summary: "eth0 on a had an outage. See 'nicwarden incidents'."}

  - name: a case alerts until it is closed
    interval: 1m
    input_series:
      - {series: 'nicwarden_case{instance="a", hw_name="eth0", nicwarden_class="fault.io.device.unstable"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: NICCaseOpen, eval_time: 7m}
      - alertname: NICCaseOpen
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, hw_name: eth0, nicwarden_class: fault.io.device.unstable}
            exp_annotations: {summary: "eth0 on a has fault.io.device.unstable. See 'nicwarden faults'."}

  - name: the daemon itself
    interval: 1m
    input_series:
      - {series: 'nicwarden_problems{instance="gone"}', values: 0x5 stale}
      - {series: 'nicwarden_problems{instance="well"}', values: 0x40}
      - {series: 'nicwarden_problems{instance="ill"}', values: 1x40}
      - {series: 'nicwarden_loops_stuck{instance="well"}', values: 0x40}
      - {series: 'nicwarden_loops_stuck{instance="ill"}', values: 1x40}
      - {series: 'nicwarden_export_backlog{instance="well", nicwarden_signal="logs"}', values: 3x10 0x30}
      - {series: 'nicwarden_export_backlog{instance="ill", nicwarden_signal="logs"}', values: 3x40}
    alert_rule_test:
      - alertname: NicwardenSilent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: gone}
            exp_annotations: {summary: "Nothing is heard from nicwarden on gone."}
      - alertname: NicwardenStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: ill}
            exp_annotations: {summary: "nicwarden on ill has stopped supervising a NIC. Restart it."}
      - alertname: NicwardenTrouble
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations: {summary: "nicwarden on ill has trouble with its disk or config. See 'nicwarden status'."}
      - alertname: NicwardenExportBehind
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill, nicwarden_signal: logs}
            exp_annotations: {summary: "nicwarden on ill cannot deliver its logs."}

  - name: an outage that hid its host for an hour is seen, and a rename is none
    interval: 1m
    input_series:
      - {series: 'nicwarden_outages_unplanned_total{instance="a", hw_name="eth0"}', values: 0x4 stale _x59 1x30}
      - {series: 'nicwarden_outages_unplanned_total{instance="renamed", hw_name="eth0"}', values: 2x64 stale}
      - {series: 'nicwarden_outages_unplanned_total{instance="renamed", hw_name="wan"}', values: _x65 2x30}
      - {series: 'nicwarden_outages_unplanned_total{instance="restarted", hw_name="eth0"}', values: 2x64 0x30}
    alert_rule_test:
      - {alertname: NICOutage, eval_time: 85m}
      - alertname: NICOutage
        eval_time: 67m
        exp_alerts:
          - exp_labels: {severity: info, instance: a, hw_name: eth0}
            exp_annotations: {summary: "eth0 on a had an outage. See 'nicwarden incidents'."}

  - name: three hosts that lose their path at once blame the network until it is back
    interval: 1m
    input_series:
      - {series: 'nicwarden_problems{job="j", instance="unheard"}', values: 0x19 stale _x39 0x30}
      - {series: 'nicwarden_problems{job="j", instance="silent"}', values: 0x90}
      - {series: 'nicwarden_problems{job="j", instance="down"}', values: 0x90}
      - {series: 'nicwarden_ereports_total{job="j", instance="silent", hw_id="1", nicwarden_class="ereport.io.link.silent"}', values: 0x19 1x70}
      - {series: 'nicwarden_silent{job="j", instance="silent", hw_id="1"}', values: 0x19 1x39 0x30}
      - {series: 'nicwarden_ereports_total{job="j", instance="down", hw_id="1", nicwarden_class="ereport.io.link.down"}', values: 0x19 1x70}
      - {series: 'hw_network_up{job="j", instance="down", hw_id="1"}', values: 1x19 0x39 1x30}
      - {series: 'nicwarden_armed{job="j", instance="down", hw_id="1"}', values: 0x90}
      - {series: 'hw_network_up{job="j", instance="spare port", hw_id="1"}', values: 0x90}
      - {series: 'nicwarden_armed{job="j", instance="spare port", hw_id="1"}', values: 0x90}
    alert_rule_test:
      - {alertname: NetworkPathLost, eval_time: 20m}
      - {alertname: NicwardenSilent, eval_time: 21m} # It comes later, so that it can be inhibited.
      - {alertname: NetworkPathLost, eval_time: 60m}
      - alertname: NetworkPathLost
        eval_time: 21m
        exp_alerts: &three
          - exp_labels: {severity: critical, job: j}
            exp_annotations: {summary: "3 hosts lost their path at once. Look at the network before their NICs."}
      - {alertname: NetworkPathLost, eval_time: 59m, exp_alerts: *three}

  - name: the network is not blamed for a bad NIC, a pause, a host long gone, or two ports of one host
    interval: 1m
    input_series:
      - {series: 'nicwarden_problems{instance="gone"}', values: 0x4 stale}
      - {series: 'nicwarden_problems{instance="unheard"}', values: 0x19 stale}
      - {series: 'nicwarden_ereports_total{instance="bond", hw_id="1", nicwarden_class="ereport.io.link.down"}', values: 0x19 1x9}
      - {series: 'nicwarden_ereports_total{instance="bond", hw_id="2", nicwarden_class="ereport.io.link.down"}', values: 0x19 1x9}
      - {series: 'nicwarden_ereports_total{instance="bad", hw_id="1", nicwarden_class="ereport.io.link.down"}', values: 0x19 1x9}
      - {series: 'nicwarden_failures_total{instance="bad", hw_id="1"}', values: 0x19 1x9}
      - {series: 'nicwarden_ereports_total{instance="paused", hw_id="1", nicwarden_class="ereport.io.link.down"}', values: 0x19 1x9}
      - {series: 'nicwarden_paused{instance="paused", hw_id="1"}', values: 1x29}
    alert_rule_test:
      - {alertname: NetworkPathLost, eval_time: 23m}
