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

  - name: clauses that stay inconclusive warn, once for their watch, unless they are switched off
    interval: 1m
    input_series:
      - series: contractmon_verdict{instance="a",process="shop",contract="cart",verdict="inconclusive"}
        values: 0x9 1x30
      - series: contractmon_verdict{instance="a",process="shop",contract="till",verdict="inconclusive"}
        values: 0x9 1x30
      - series: contractmon_switched_off{instance="a",process="shop",contract="till"}
        values: 0x40
      - series: contractmon_verdict{instance="a",process="mail",contract="off",verdict="inconclusive"}
        values: 1x40
      - series: contractmon_switched_off{instance="a",process="mail",contract="off"}
        values: 1x40
      - series: contractmon_verdict{instance="a",process="mail",contract="cart",verdict="inconclusive"}
        values: 1x5 0x34
      - series: contractmon_verdict{instance="a",process="mail",contract="cart",verdict="clean"}
        values: 0x5 1x34
    alert_rule_test:
      - alertname: ContractmonInconclusive
        eval_time: 20m
        exp_alerts: []
      - alertname: ContractmonInconclusive
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, process: shop}
            exp_annotations:
              summary: The watch shop on a cannot judge 2 of its clauses
              description: They are not known to be clean. The daemon's page gives each one's reason.

  - name: a watch in which no target ran warns, and one that uses part of a pack does not
    interval: 1m
    input_series:
      - series: contractmon_verdict{instance="a",process="shop",contract="cart",verdict="not_run"}
        values: 1x70
      - series: contractmon_instances_total{instance="a",process="shop",contract="cart",role="target"}
        values: 0x70
      - series: contractmon_instances_total{instance="a",process="shop",contract="cart",role="spoiler"}
        values: 0+5x70
      - series: contractmon_probes_attached{instance="a",process="shop"}
        values: 4x70
      - series: contractmon_verdict{instance="a",process="mail",contract="cart",verdict="not_run"}
        values: 1x70
      - series: contractmon_instances_total{instance="a",process="mail",contract="till",role="target"}
        values: 0+5x70
      - series: contractmon_probes_attached{instance="a",process="mail"}
        values: 4x70
    alert_rule_test:
      - alertname: ContractmonTargetNeverRan
        eval_time: 50m
        exp_alerts: []
      - alertname: ContractmonTargetNeverRan
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, process: shop}
            exp_annotations:
              summary: No target of shop on a has run
              description: It has probes, and has checked nothing. Its contracts may not fit the program.

  - name: suppressed violations never page, and only a surge of them is told
    interval: 5m
    input_series:
      - series: contractmon_suppressed_total{instance="a",process="shop",contract="cart"}
        values: 0+20x320 6400+900x20
      - series: contractmon_violations_total{instance="a",process="shop",contract="cart",evidence="observed"}
        values: 0x341
    promql_expr_test:
      - expr: count_over_time(ALERTS{severity!="info"}[2d])
        eval_time: 28h
        exp_samples: []
    alert_rule_test:
      - alertname: ContractSuppressionsSurged
        eval_time: 26h
        exp_alerts: []
      - alertname: ContractSuppressionsSurged
        eval_time: 28h
        exp_alerts:
          - exp_labels: {severity: info, instance: a, process: shop, contract: cart}
            exp_annotations:
              summary: Suppressed violations of cart in shop on a surged
              description: There are over ten times as many as a day ago. The suppression may now hide a new bug.
