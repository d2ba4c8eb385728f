groups:
  - name: reconciler
    rules:
      - alert: ReconcilerDown
        expr: up{job="reconciler"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The agent on {{ $labels.instance }} does not answer."}
      # A Pushgateway keeps a dead node's last values, so `up` says nothing of a node that pushes. Looking back for a
      # day also catches a Pushgateway that is down, or has restarted and forgotten the node.
      - alert: NodeStoppedPushing
        expr: time() - max_over_time(push_time_seconds{job="reconciler"}[1d]) > 300
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has stopped pushing its metrics."}
      - alert: GatewayDown
        expr: reconciler_gateway_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} serves no requests."}
      - alert: NotConverged
        expr: reconciler_converged == 0
        for: 45m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is not as git asks."}
      - alert: NodeWarns
        expr: reconciler_warnings > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a warning in its status."}
      - alert: RevisionRefused
        expr: reconciler_revision_refused == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has refused the newest commit."}
      - alert: FetchesFail
        expr: increase(reconciler_git_fetches_total{result="failure"}[10m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot fetch a repo."}
      - alert: AppInTrouble
        expr: reconciler_app_state{state=~"failed|degraded"} == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.app }} on {{ $labels.instance }} is {{ $labels.state }}."}
      - alert: AppRestarts
        expr: increase(reconciler_app_restarts_total[30m]) > 5
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.app }} on {{ $labels.instance }} keeps being restarted."}
      - alert: ServerErrors
        expr: sum without (code) (rate(reconciler_requests_total{code="5xx"}[5m])) / sum without (code) (rate(reconciler_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.app }} on {{ $labels.instance }} fails many requests."}
      - alert: CertificateFails
        expr: reconciler_certificate_error == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot get a certificate for {{ $labels.host }}."}
      - alert: CertificateExpires
        expr: reconciler_certificate_expiry_timestamp_seconds - time() < 129600
        labels: {severity: critical}
        annotations: {summary: "The certificate of {{ $labels.host }} on {{ $labels.instance }} ends within 36 hours."}
      - alert: DiskShort
        expr: reconciler_node_disk_free_bytes < 5e8
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has less than 500M of disk left."}
      - alert: BatteryLow
        expr: reconciler_battery_ratio < 0.2
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The battery of {{ $labels.instance }} is below 20%."}
      - alert: JobFails
        expr: reconciler_job_failing == 1
        labels: {severity: warning}
        annotations: {summary: "The last run of {{ $labels.name }} on {{ $labels.instance }} failed."}
      - alert: BackupOld
        expr: reconciler_backup_age_seconds > 172800
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.app }} on {{ $labels.instance }} has had no good backup for two days."}
