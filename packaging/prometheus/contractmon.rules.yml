groups:
  - name: contractmon
    rules:
      # increase() misses a violation that came before the series' first scrape. The second half
      # of this rule and of the next one catches that.
      - alert: ContractViolationObserved
        expr: |
          increase(contractmon_violations_total{evidence="observed"}[15m]) > 0
          or
          (
            contractmon_violations_total{evidence="observed"} > 0
            unless contractmon_violations_total offset 15m
          )
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.process }} on {{ $labels.instance }} violated {{ $labels.contract }}"
          description: The violation really happened. The daemon's page and log name the lines to fix.

      - alert: ContractViolationPredicted
        expr: |
          increase(contractmon_violations_total{evidence="predicted"}[15m]) > 0
          or
          (
            contractmon_violations_total{evidence="predicted"} > 0
            unless contractmon_violations_total offset 15m
          )
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.process }} on {{ $labels.instance }} could violate {{ $labels.contract }}"
          description: No lock that was seen prevents it. The daemon's page and log name the lines to fix.

      - alert: ContractmonLosingEvents
        expr: increase(contractmon_events_lost_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Events of {{ $labels.process }} on {{ $labels.instance }} were lost"
          description: Violations may have been missed. Lower the watch's budget, or give the daemon more CPU.

      # Calls that a contract names, since lock events flow even while no contract runs.
      - alert: ContractmonWatchSeesNothing
        expr: sum without (contract, role) (increase(contractmon_instances_total[15m])) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The watch {{ $labels.process }} on {{ $labels.instance }} sees nothing"
          description: Its process is absent, cannot be attached or is idle. /api/watches says which.

      # One alert for a watch, since one cause tends to leave many of its clauses open.
      # A clause that is suppressed whole is inconclusive on purpose.
      - alert: ContractmonInconclusive
        expr: |
          sum without (contract, verdict) (
            contractmon_verdict{verdict="inconclusive"}
            unless ignoring (verdict) contractmon_switched_off == 1
          ) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The watch {{ $labels.process }} on {{ $labels.instance }} cannot judge {{ $value }} of its clauses"
          description: They are not known to be clean. The daemon's page gives each one's reason.

      # A program uses only some clauses of a pack, so this waits for a watch that has used none.
      - alert: ContractmonTargetNeverRan
        expr: |
          sum without (contract, verdict) (contractmon_verdict{verdict="not_run"}) > 0
          and sum without (contract, role) (contractmon_instances_total{role="target"}) == 0
          and contractmon_probes_attached > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "No target of {{ $labels.process }} on {{ $labels.instance }} has run"
          description: It has probes, and has checked nothing. Its contracts may not fit the program.

      # Suppressed violations are not in contractmon_violations_total, so they never page.
      - alert: ContractSuppressionsSurged
        expr: |
          increase(contractmon_suppressed_total[1h]) > 100
          and increase(contractmon_suppressed_total[1h]) > 10 * increase(contractmon_suppressed_total[1h] offset 1d)
        labels:
          severity: info
        annotations:
          summary: "Suppressed violations of {{ $labels.contract }} in {{ $labels.process }} on {{ $labels.instance }} surged"
          description: There are over ten times as many as a day ago. The suppression may now hide a new bug.

      - alert: ContractmonReloadFailed
        expr: contractmon_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "contractmon on {{ $labels.instance }} runs on an old configuration"
          description: It would not start with the new one. `contractmon serve --check` says why.

      - alert: ContractmonDown
        expr: up{job="contractmon"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "contractmon on {{ $labels.instance }} does not answer"
          description: Nothing on that host is being checked.
