# For `promtool test rules`.
rule_files: [contractmon.rules.yml]

tests:
  - name: an observed violation pages for its own host, and then resolves
    interval: 1m
    input_series:
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="observed"}
        values: 0x19 1x40
      - series: contractmon_violations_total{instance="b",process="shop",contract="cart",evidence="observed"}
        values: 0x60
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="predicted"}
        values: 0x60
    alert_rule_test:
      - alertname: ContractViolationObserved
        eval_time: 19m
        exp_alerts: []
      - alertname: ContractViolationObserved
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, process: shop, contract: cart, evidence: observed}
            exp_annotations:
              summary: shop on a violated cart
              description: The violation really happened. The daemon's page and log name the lines to fix.
      - alertname: ContractViolationPredicted
        eval_time: 21m
        exp_alerts: []
      - alertname: ContractViolationObserved
        eval_time: 40m
        exp_alerts: []

  - name: a violation before the first scrape pages
    interval: 1m
    input_series:
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="observed"}
        values: 1x40
    alert_rule_test:
      - alertname: ContractViolationObserved
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, process: shop, contract: cart, evidence: observed}
            exp_annotations:
              summary: shop on a violated cart
              description: The violation really happened. The daemon's page and log name the lines to fix.
      - alertname: ContractViolationObserved
        eval_time: 20m
        exp_alerts: []

  - name: a restart of the daemon is no violation
    interval: 1m
    input_series:
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="observed"}
        values: 3x29 0x30
    alert_rule_test:
      - alertname: ContractViolationObserved
        eval_time: 32m
        exp_alerts: []

  - name: a predicted violation only warns
    interval: 1m
    input_series:
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="predicted"}
        values: 0x19 4x20
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="observed"}
        values: 0x40
    alert_rule_test:
      - alertname: ContractViolationPredicted
        eval_time: 19m
        exp_alerts: []
      - alertname: ContractViolationPredicted
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, process: shop, contract: cart, evidence: predicted}
            exp_annotations:
              summary: shop on a could violate cart
              description: No lock that was seen prevents it. The daemon's page and log name the lines to fix.
      - alertname: ContractViolationObserved
        eval_time: 21m
        exp_alerts: []

  - name: lost events warn
    interval: 1m
    input_series:
      - series: contractmon_events_lost_total{instance="a",process="shop"}
        values: 0x19 500x20
    alert_rule_test:
      - alertname: ContractmonLosingEvents
        eval_time: 19m
        exp_alerts: []
      - alertname: ContractmonLosingEvents
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, process: shop}
            exp_annotations:
              summary: Events of shop on a were lost
              description: Violations may have been missed. Lower the watch's budget, or give the daemon more CPU.

  - name: a watch that falls silent warns, and a busy one does not
    interval: 1m
    input_series:
      - series: contractmon_instances_total{instance="a",process="shop",contract="cart",role="target"}
        values: 0+5x10 50x50
      - series: contractmon_instances_total{instance="a",process="shop",contract="cart",role="spoiler"}
        values: 0x60
      - series: contractmon_instances_total{instance="a",process="mail",contract="cart",role="target"}
        values: 0+5x60
      - series: contractmon_instances_total{instance="a",process="mail",contract="cart",role="spoiler"}
        values: 0x60
    alert_rule_test:
      - alertname: ContractmonWatchSeesNothing
        eval_time: 30m
        exp_alerts: []
      - alertname: ContractmonWatchSeesNothing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, process: shop}
            exp_annotations:
              summary: The watch shop on a sees nothing
              description: Its process is absent, cannot be attached or is idle. /api/watches says which.

  - name: a failed reload and a dead daemon warn
    interval: 1m
    input_series:
      - series: contractmon_config_last_reload_successful{instance="a"}
        values: 1x9 0x20
      - series: up{job="contractmon",instance="b"}
        values: 1x9 0x20
    alert_rule_test:
      - alertname: ContractmonReloadFailed
        eval_time: 12m
        exp_alerts: []
      - alertname: ContractmonReloadFailed
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: contractmon on a runs on an old configuration
              description: It would not start with the new one. `contractmon serve --check` says why.
      - alertname: ContractmonDown
        eval_time: 12m
        exp_alerts: []
      - alertname: ContractmonDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: contractmon, instance: b}
            exp_annotations:
              summary: contractmon on b does not answer
              description: Nothing on that host is being checked.
