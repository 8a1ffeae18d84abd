# promtool test rules alerts.test.yml
# Each rule is quiet at first, then fires for instance "a" and for no other.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node that stays down alerts, and a restart or another job does not
    interval: 1m
    input_series:
      - {series: 'up{job="peerlot", instance="a"}', values: 1 0x20}
      - {series: 'up{job="peerlot", instance="b"}', values: 1 1 1 1 0 0 1x15}
      - {series: 'up{job="other", instance="c"}', values: 0x20}
    alert_rule_test:
      - {alertname: PeerlotDown, eval_time: 3m, exp_alerts: []}
      - alertname: PeerlotDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: peerlot, instance: a}
            exp_annotations: {summary: "a does not answer scrapes; see systemctl status peerlot"}

  - name: a node that stays failing alerts, with its present causes
    interval: 1m
    input_series:
      - {series: 'peerlot_healthy{job="peerlot", instance="a"}', values: 1 0x20}
      - {series: 'peerlot_healthy{job="peerlot", instance="b"}', values: 1x20}
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="cut_off"}', values: _ 1 1 stale}
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="unreachable"}', values: _ _ _ 1x18}
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="clock_wrong"}', values: _ _ _ 1x18}
      - {series: 'peerlot_problem{job="peerlot", instance="b", code="alone"}', values: 1x20}
    alert_rule_test:
      - {alertname: PeerlotFailing, eval_time: 3m, exp_alerts: []}
      - alertname: PeerlotFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: peerlot, instance: a}
            exp_annotations: {summary: "a is failing; peerlot status says why", problems: "clock_wrong, unreachable"}

  - name: three restarts alert, and one does not
    interval: 1m
    input_series:
      - {series: 'peerlot_uptime_seconds{job="peerlot", instance="a"}', values: 900 5 65 5 65 5 65}
      - {series: 'peerlot_uptime_seconds{job="peerlot", instance="b"}', values: 900 5+60x6}
    alert_rule_test:
      - {alertname: PeerlotRestarting, eval_time: 4m, exp_alerts: []}
      - alertname: PeerlotRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a}
            exp_annotations: {summary: "a keeps restarting; see journalctl -u peerlot"}

  - name: a lasting bias alarm alerts
    interval: 1m
    input_series:
      - {series: 'peerlot_alarm{job="peerlot", instance="a"}', values: 0 1x9}
      - {series: 'peerlot_alarm{job="peerlot", instance="b"}', values: 0 0 0 0 1 0x5}
    alert_rule_test:
      - {alertname: PeerlotBiasAlarm, eval_time: 2m, exp_alerts: []}
      - alertname: PeerlotBiasAlarm
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a}
            exp_annotations: {summary: "a hears biased gossip; peerlot audit names the ids"}

  - name: the small side of a partition alerts, and a smaller cluster does not
    interval: 1m
    input_series:
      - {series: 'peerlot_population{job="peerlot", instance="a"}', values: 100 10x20}
      - {series: 'peerlot_population{job="peerlot", instance="b"}', values: 100 90x20}
      - {series: 'peerlot_population{job="peerlot", instance="c"}', values: 100 80x20}
      - {series: 'peerlot_population{job="peerlot-small", instance="d"}', values: 5x20}
    alert_rule_test:
      - {alertname: PeerlotSeesFewPeers, eval_time: 9m, exp_alerts: []}
      - alertname: PeerlotSeesFewPeers
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a}
            exp_annotations: {summary: "a sees under half of the cluster; look for a partition"}

  - name: heavy loss alerts, and light loss does not
    interval: 1m
    input_series:
      - {series: 'peerlot_probes_total{job="peerlot", instance="a", result="failed"}', values: 0+30x20}
      - {series: 'peerlot_probes_total{job="peerlot", instance="a", result="answered"}', values: 0+30x20}
      - {series: 'peerlot_probes_total{job="peerlot", instance="b", result="failed"}', values: 0+6x20}
      - {series: 'peerlot_probes_total{job="peerlot", instance="b", result="answered"}', values: 0+54x20}
    alert_rule_test:
      - {alertname: PeerlotProbesFailing, eval_time: 9m, exp_alerts: []}
      - alertname: PeerlotProbesFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a}
            exp_annotations: {summary: "a loses over a quarter of its probes; check UDP between hosts"}

  - name: a forgery alerts, and an expired record does not
    interval: 1m
    input_series:
      - {series: 'peerlot_refusals_total{job="peerlot", instance="a", reason="bad_signature"}', values: 0 0 0 1x9}
      - {series: 'peerlot_refusals_total{job="peerlot", instance="b", reason="expired"}', values: 0+5x12}
    alert_rule_test:
      - {alertname: PeerlotForgeries, eval_time: 2m, exp_alerts: []}
      - alertname: PeerlotForgeries
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a, reason: bad_signature}
            exp_annotations: {summary: "a refused a member's message as bad_signature"}

  - name: an expiring authority alerts
    interval: 1m
    input_series:
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="authority_expiring"}', values: 1x20}
      - {series: 'peerlot_problem{job="peerlot", instance="b", code="alone"}', values: 1x20}
    alert_rule_test:
      - {alertname: PeerlotExpiring, eval_time: 9m, exp_alerts: []}
      - alertname: PeerlotExpiring
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a, code: authority_expiring}
            exp_annotations: {summary: "a reports authority_expiring; renew it and reload"}

  - name: the last three days are critical, but not those of a fresh one-day certificate
    interval: 1m
    input_series:
      - {series: 'peerlot_certificate_expiry_timestamp_seconds{job="peerlot", instance="a"}', values: 259500x20}
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="certificate_expiring"}', values: 1x20}
      - {series: 'peerlot_certificate_expiry_timestamp_seconds{job="peerlot", instance="b"}', values: 86400x20}
    alert_rule_test:
      - {alertname: PeerlotCertificateAboutToExpire, eval_time: 4m, exp_alerts: []}
      - alertname: PeerlotCertificateAboutToExpire
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: peerlot, instance: a}
            exp_annotations: {summary: "a drops out within 3 days; run peerlot ca issue"}

  - name: a full disk alerts, and being the first node does not
    interval: 1m
    input_series:
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="state_not_saved"}', values: 1x20}
      - {series: 'peerlot_problem{job="peerlot", instance="b", code="alone"}', values: 1x20}
    alert_rule_test:
      - {alertname: PeerlotNeedsAttention, eval_time: 9m, exp_alerts: []}
      - alertname: PeerlotNeedsAttention
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a, code: state_not_saved}
            exp_annotations: {summary: "a reports state_not_saved; peerlot status says what to do"}

  - name: a clock that is minutes off alerts, and so does a log that is blocked
    interval: 1m
    input_series:
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="clock_skewed"}', values: 1x20}
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="log_blocked"}', values: 1x20}
    alert_rule_test:
      - alertname: PeerlotNeedsAttention
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a, code: clock_skewed}
            exp_annotations: {summary: "a reports clock_skewed; peerlot status says what to do"}
          - exp_labels: {severity: warning, job: peerlot, instance: a, code: log_blocked}
            exp_annotations: {summary: "a reports log_blocked; peerlot status says what to do"}

  - name: lost log lines alert, and an old loss does not
    interval: 1m
    input_series:
      - {series: 'peerlot_log_lines_lost_total{job="peerlot", instance="a"}', values: 0 0 0 7x9}
      - {series: 'peerlot_log_lines_lost_total{job="peerlot", instance="b"}', values: 7x12}
    alert_rule_test:
      - {alertname: PeerlotLosingLogLines, eval_time: 2m, exp_alerts: []}
      - alertname: PeerlotLosingLogLines
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a}
            exp_annotations: {summary: "a has lost log lines; check what reads or stores its stderr"}

  - name: slow draws alert, and quick ones do not
    interval: 1m
    input_series:
      - {series: 'peerlot_api_request_duration_seconds_bucket{job="peerlot", instance="a", method="GetPeers", le="0.01"}', values: 0+90x20}
      - {series: 'peerlot_api_request_duration_seconds_bucket{job="peerlot", instance="a", method="GetPeers", le="1.0"}', values: 0+100x20}
      - {series: 'peerlot_api_request_duration_seconds_bucket{job="peerlot", instance="a", method="GetPeers", le="+Inf"}', values: 0+100x20}
      - {series: 'peerlot_api_request_duration_seconds_bucket{job="peerlot", instance="b", method="GetPeers", le="0.01"}', values: 0+100x20}
      - {series: 'peerlot_api_request_duration_seconds_bucket{job="peerlot", instance="b", method="GetPeers", le="1.0"}', values: 0+100x20}
      - {series: 'peerlot_api_request_duration_seconds_bucket{job="peerlot", instance="b", method="GetPeers", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: PeerlotSlowDraws, eval_time: 9m, exp_alerts: []}
      - alertname: PeerlotSlowDraws
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a, method: GetPeers}
            exp_annotations: {summary: "a takes over 100 ms for one draw in a hundred"}

  - name: renewal that keeps failing
    interval: 1m
    input_series:
      - {series: 'peerlot_problem{job="peerlot", instance="a", code="renewal_failing"}', values: 1x12}
      - {series: 'peerlot_problem{job="peerlot", instance="b", code="renewal_failing"}', values: 1x3 stale}
    alert_rule_test:
      - {eval_time: 9m, alertname: PeerlotRenewalFailing}
      - eval_time: 11m
        alertname: PeerlotRenewalFailing
        exp_alerts:
          - exp_labels: {severity: warning, job: peerlot, instance: a, code: renewal_failing}
            exp_annotations: {summary: "a reports renewal_failing; check the issuer"}
