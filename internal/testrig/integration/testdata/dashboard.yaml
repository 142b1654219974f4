# A template of promtool's tests. The period is 4h, the rate interval 4m, and a value has two decimals.
tests:
  - name: failures stay with the firmware that ran, through an upgrade, a rename and a restart
    interval: 1m
    input_series:
      # a fails twice, and is upgraded after an hour.
      - {series: 'nicwarden_info{instance="a", hw_id="1", hw_name="eth0", nicwarden_driver="ice", hw_firmware_version="1"}', values: 1x59 stale}
      - {series: 'nicwarden_info{instance="a", hw_id="1", hw_name="eth0", nicwarden_driver="ice", hw_firmware_version="2"}', values: _x60 1x190}
      - {series: 'nicwarden_failures_total{instance="a", hw_id="1", hw_name="eth0", nicwarden_driver="ice", hw_firmware_version="1"}', values: 0x19 1x19 2x210}
      - {series: 'nicwarden_failures_total{instance="a", hw_id="1", hw_name="eth0", nicwarden_driver="ice", hw_firmware_version="2"}', values: _x60 0x190}
      - {series: 'hw_network_up{instance="a", hw_id="1", hw_name="eth0"}', values: 1x250}
      # b fails, is renamed, restarts, and fails again. Its old name lingers, as by OTLP.
      - {series: 'nicwarden_info{instance="b", hw_id="1", hw_name="eth0", nicwarden_driver="ice", hw_firmware_version="2"}', values: 1x99}
      - {series: 'nicwarden_info{instance="b", hw_id="1", hw_name="wan", nicwarden_driver="ice", hw_firmware_version="2"}', values: _x100 1x150}
      - {series: 'nicwarden_failures_total{instance="b", hw_id="1", hw_name="eth0", nicwarden_driver="ice", hw_firmware_version="2"}', values: 0x49 1x49}
      - {series: 'nicwarden_failures_total{instance="b", hw_id="1", hw_name="wan", nicwarden_driver="ice", hw_firmware_version="2"}', values: _x100 1x49 0x49 1x50}
      - {series: 'hw_network_up{instance="b", hw_id="1", hw_name="eth0"}', values: 1x99}
      - {series: 'hw_network_up{instance="b", hw_id="1", hw_name="wan"}', values: _x100 1x150}
      # Its second port has no cable.
      - {series: 'nicwarden_info{instance="b", hw_id="2", hw_name="eth1", nicwarden_driver="ice", hw_firmware_version="2"}', values: 1x250}
      - {series: 'hw_network_up{instance="b", hw_id="2", hw_name="eth1"}', values: 0x250}
    promql_expr_test:
      # Two in 59 minutes, and two in 421.
      - expr: {{query "Failures by driver and firmware A"}}
        eval_time: 4h30s
        exp_samples:
          - {labels: '{nicwarden_driver="ice", hw_firmware_version="1"}', value: 17816.95}
          - {labels: '{nicwarden_driver="ice", hw_firmware_version="2"}', value: 2496.91}
      - expr: {{query "Failures by driver and firmware B"}}
        eval_time: 4h30s
        exp_samples:
          - {labels: '{nicwarden_driver="ice", hw_firmware_version="1"}', value: 2}
          - {labels: '{nicwarden_driver="ice", hw_firmware_version="2"}', value: 2}
      - expr: {{query "Failures by driver and firmware C"}}
        eval_time: 4h30s
        exp_samples:
          - {labels: '{nicwarden_driver="ice", hw_firmware_version="1"}', value: 0.04}
          - {labels: '{nicwarden_driver="ice", hw_firmware_version="2"}', value: 0.29}
      - expr: {{query "Failures by driver and firmware D"}}
        eval_time: 102m
        exp_samples: [{labels: '{nicwarden_driver="ice", hw_firmware_version="2"}', value: 2}]

  - name: a host is unheard for two hours, and its outage counts when it is back
    interval: 1m
    input_series:
      - {series: 'nicwarden_problems{instance="a"}', values: 0x59 stale _x119 0x70}
      - {series: 'nicwarden_cases_open{instance="a", hw_id="1", hw_name="eth0"}', values: 0x59 stale _x119 0x70}
      - {series: 'nicwarden_outages_unplanned_total{instance="a", hw_id="1", hw_name="eth0"}', values: 0x59 stale _x119 1x70}
      - {series: 'nicwarden_ereports_total{instance="a", hw_id="1", hw_name="eth0", nicwarden_class="old"}', values: _x10 5x49 stale _x119 5x70}
    promql_expr_test:
      - {expr: {{query "Hosts that lost their path"}}, eval_time: 62m, exp_samples: [{labels: '{}', value: 1}]}
      - {expr: {{query "Hosts that lost their path"}}, eval_time: 75m, exp_samples: [{labels: '{}', value: 0}]}
      - {expr: {{query "What hurts"}}, eval_time: 170m, exp_samples: [{labels: '{instance="a", trouble="not heard from"}', value: 1}]}
      - {expr: {{query "What hurts"}}, eval_time: 181m}
      - {expr: {{query "Ereports"}}, eval_time: 11m, exp_samples: [{labels: '{nicwarden_class="old"}', value: 5}]}
      - {expr: {{query "Ereports"}}, eval_time: 182m}
      - {expr: {{query "Outages"}}, eval_time: 4h, exp_samples: [{labels: '{}', value: 1}]}

  - name: a spare port, a paused NIC and another program's hardware do not hurt
    interval: 1m
    input_series:
      - {series: 'nicwarden_armed{instance="a", hw_id="spare", hw_name="eth0"}', values: 0x20}
      - {series: 'hw_network_up{instance="a", hw_id="spare", hw_name="eth0"}', values: 0x20}
      - {series: 'nicwarden_armed{instance="a", hw_id="paused", hw_name="eth1"}', values: 1x20}
      - {series: 'nicwarden_paused{instance="a", hw_id="paused", hw_name="eth1"}', values: 1x20}
      - {series: 'hw_network_up{instance="a", hw_id="paused", hw_name="eth1"}', values: 0x20}
      - {series: 'hw_status{instance="a", hw_id="fan", hw_name="fan", hw_state="failed"}', values: 1x20}
      - {series: 'nicwarden_armed{instance="b", hw_id="pulled", hw_name="eth0"}', values: 0x20}
      - {series: 'hw_network_up{instance="b", hw_id="pulled", hw_name="eth0"}', values: 1x5 0x14}
      - {series: 'nicwarden_armed{instance="b", hw_id="noisy", hw_name="eth1"}', values: 0x20}
      - {series: 'hw_status{instance="b", hw_id="noisy", hw_name="eth1", hw_state="degraded"}', values: 1x20}
      - {series: 'hw_errors_total{instance="b", hw_id="noisy", hw_name="eth1", error_type="packet"}', values: 0+120x20}
      - {series: 'hw_errors_total{instance="b", hw_id="noisy", hw_name="eth1", error_type="fault"}', values: 0+1x20}
      - {series: 'nicwarden_loops_stuck{instance="b"}', values: 1x20}
    promql_expr_test:
      - expr: {{query "What hurts"}}
        eval_time: 20m
        exp_samples:
          - {labels: '{instance="b", hw_name="eth0", trouble="no link"}', value: 1}
          - {labels: '{instance="b", hw_name="eth1", trouble="degraded"}', value: 1}
      - {expr: {{query "Hosts that hurt"}}, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
      - {expr: {{query "Bad frames"}}, eval_time: 20m, exp_samples: [{labels: '{instance="b", hw_name="eth1"}', value: 2}]}
      - {expr: {{query "Daemons' health B"}}, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
