# Prometheus alerts for peerlot. A job stands for one cluster.
groups:
  - name: peerlot
    rules:
      - alert: PeerlotDown
        expr: up{job=~"peerlot.*"} == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes; see systemctl status peerlot"

      - alert: PeerlotFailing
        expr: peerlot_healthy == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is failing; peerlot status says why"
          # Not a label, so that one cause can follow another without resetting the wait.
          problems: >-
            {{ range $index, $problem := printf "peerlot_problem{job=%q,instance=%q}" $labels.job $labels.instance | query | sortByLabel "code" -}}
            {{ if $index }}, {{ end }}{{ $problem.Labels.code }}{{ end }}

      # Scrapes may all succeed while a process keeps dying.
      - alert: PeerlotRestarting
        expr: resets(peerlot_uptime_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting; see journalctl -u peerlot"

      # The daemon's own test already allows for chance, so the wait is short.
      - alert: PeerlotBiasAlarm
        expr: peerlot_alarm == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears biased gossip; peerlot audit names the ids"

      # A cut-off group is healthy by its own account, so compare it with the rest.
      - alert: PeerlotSeesFewPeers
        expr: peerlot_population < on (job) group_left 0.5 * quantile by (job) (0.75, peerlot_population)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees under half of the cluster; look for a partition"

      - alert: PeerlotProbesFailing
        expr: |
          sum without (result) (rate(peerlot_probes_total{result="failed"}[5m]))
            / sum without (result) (rate(peerlot_probes_total[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses over a quarter of its probes; check UDP between hosts"

      # No honest member of this cluster ever causes these.
      - alert: PeerlotForgeries
        expr: increase(peerlot_refusals_total{reason=~"bad_signature|impersonation"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a member's message as {{ $labels.reason }}"

      # By default this comes at least 60 days before any node would drop out.
      - alert: PeerlotRenewalFailing
        expr: peerlot_problem{code=~"renewal_failing|issuer_failing"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.code }}; check the issuer"

      # The daemon warns 30 days ahead, or less for a short-lived certificate.
      - alert: PeerlotExpiring
        expr: peerlot_problem{code=~"certificate_expiring|authority_expiring"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.code }}; renew it and reload"

      - alert: PeerlotCertificateAboutToExpire
        expr: |
          peerlot_certificate_expiry_timestamp_seconds - time() < 3 * 86400
            and ignoring (code) peerlot_problem{code="certificate_expiring"}
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} drops out within 3 days; run peerlot ca issue"

      - alert: PeerlotNeedsAttention
        expr: peerlot_problem{code=~"state_not_saved|reload_failed|clock_skewed|log_blocked"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.code }}; peerlot status says what to do"

      - alert: PeerlotLosingLogLines
        expr: increase(peerlot_log_lines_lost_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost log lines; check what reads or stores its stderr"

      # A draw takes well under a millisecond, so this is a starved host or a flood of calls.
      - alert: PeerlotSlowDraws
        expr: histogram_quantile(0.99, rate(peerlot_api_request_duration_seconds_bucket{method="GetPeers"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 100 ms for one draw in a hundred"
