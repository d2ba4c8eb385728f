# promtool test rules alerts.test.yml
# In each case the node `bad` is to be alerted on, and the node `good` is not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="reconciler"}', values: 0x180}
      - {series: 'up{instance="good", job="reconciler"}', values: 1x180}
    alert_rule_test:
      - alertname: ReconcilerDown
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, job: reconciler, instance: bad}
            exp_annotations: {summary: "The agent on bad does not answer."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_gateway_up{instance="bad"}', values: 0x180}
      - {series: 'reconciler_gateway_up{instance="good"}', values: 1x180}
    alert_rule_test:
      - alertname: GatewayDown
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "bad serves no requests."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_converged{instance="bad"}', values: 0x180}
      - {series: 'reconciler_converged{instance="good"}', values: 0x150 1x30}
    alert_rule_test:
      - alertname: NotConverged
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad is not as git asks."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_revision_refused{instance="bad"}', values: 1x180}
      - {series: 'reconciler_revision_refused{instance="good"}', values: 0x180}
    alert_rule_test:
      - alertname: RevisionRefused
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad has refused the newest commit."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_git_fetches_total{instance="bad", result="failure"}', values: 0+2x180}
      - {series: 'reconciler_git_fetches_total{instance="good", result="failure"}', values: 0x160 1x20}
    alert_rule_test:
      - alertname: FetchesFail
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, result: failure, instance: bad}
            exp_annotations: {summary: "bad cannot fetch a repo."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_app_state{instance="bad", app="web", state="failed"}', values: 1x180}
      - {series: 'reconciler_app_state{instance="good", app="web", state="failed"}', values: 0x180}
    alert_rule_test:
      - alertname: AppInTrouble
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, app: web, state: failed, instance: bad}
            exp_annotations: {summary: "web on bad is failed."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_app_restarts_total{instance="bad", app="web"}', values: 0+1x180}
      - {series: 'reconciler_app_restarts_total{instance="good", app="web"}', values: 0x170 2x10}
    alert_rule_test:
      - alertname: AppRestarts
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, app: web, instance: bad}
            exp_annotations: {summary: "web on bad keeps being restarted."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_requests_total{instance="bad", app="web", code="5xx"}', values: 0+9x180}
      - {series: 'reconciler_requests_total{instance="good", app="web", code="5xx"}', values: 0x180}
    alert_rule_test:
      - alertname: ServerErrors
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, app: web, instance: bad}
            exp_annotations: {summary: "web on bad fails many requests."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_certificate_error{instance="bad", host="example.com"}', values: 1x180}
      - {series: 'reconciler_certificate_error{instance="good", host="example.com"}', values: 0x180}
    alert_rule_test:
      - alertname: CertificateFails
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, host: example.com, instance: bad}
            exp_annotations: {summary: "bad cannot get a certificate for example.com."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_certificate_expiry_timestamp_seconds{instance="bad", host="example.com"}', values: 90000x180}
      - {series: 'reconciler_certificate_expiry_timestamp_seconds{instance="good", host="example.com"}', values: 900000x180}
    alert_rule_test:
      - alertname: CertificateExpires
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, host: example.com, instance: bad}
            exp_annotations: {summary: "The certificate of example.com on bad ends within 36 hours."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_node_disk_free_bytes{instance="bad"}', values: 1000x180}
      - {series: 'reconciler_node_disk_free_bytes{instance="good"}', values: 9000000000x180}
    alert_rule_test:
      - alertname: DiskShort
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad has less than 500M of disk left."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_battery_ratio{instance="bad"}', values: 0.1x180}
      - {series: 'reconciler_battery_ratio{instance="good"}', values: 0.8x180}
    alert_rule_test:
      - alertname: BatteryLow
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The battery of bad is below 20%."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_job_failing{instance="bad", name="report"}', values: 1x180}
      - {series: 'reconciler_job_failing{instance="good", name="report"}', values: 0x180}
    alert_rule_test:
      - alertname: JobFails
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, name: report, instance: bad}
            exp_annotations: {summary: "The last run of report on bad failed."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_backup_age_seconds{instance="bad", app="web"}', values: 200000x180}
      - {series: 'reconciler_backup_age_seconds{instance="good", app="web"}', values: 3600x180}
    alert_rule_test:
      - alertname: BackupOld
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, app: web, instance: bad}
            exp_annotations: {summary: "web on bad has had no good backup for two days."}
  - interval: 1m
    input_series:
      - {series: 'push_time_seconds{instance="bad", job="reconciler"}', values: 0+60x170 10200x10}
      - {series: 'push_time_seconds{instance="forgotten", job="reconciler"}', values: 0+60x60 stale}
      - {series: 'push_time_seconds{instance="good", job="reconciler"}', values: 0+60x180}
      - {series: 'push_time_seconds{instance="good", job="another"}', values: 0x180}
    alert_rule_test:
      - alertname: NodeStoppedPushing
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical, job: reconciler, instance: bad}
            exp_annotations: {summary: "bad has stopped pushing its metrics."}
          - exp_labels: {severity: critical, job: reconciler, instance: forgotten}
            exp_annotations: {summary: "forgotten has stopped pushing its metrics."}
  - interval: 1m
    input_series:
      - {series: 'reconciler_warnings{instance="bad"}', values: 1x180}
      - {series: 'reconciler_warnings{instance="good"}', values: 0x170 1x10}
    alert_rule_test:
      - alertname: NodeWarns
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad has a warning in its status."}
