# Example Prometheus alert rules. This is not a jlstream config: name it under `rule_files:`
# in prometheus.yml, and scrape jlstream as the job "jlstream". docs/http.md lists the metrics.
groups:
  - name: jlstream
    rules:
      - alert: JlstreamDown
        expr: up{job="jlstream"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: JlstreamCollectionUnreadable
        expr: jlstream_store_up == 0
        labels: {severity: critical}
        annotations:
          summary: "The store of {{ $labels.collection }} cannot be read."

      - alert: JlstreamSourceUnreachable
        expr: jlstream_source_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Kafka. Searches go on, without new records."

      - alert: JlstreamFallingBehind
        expr: jlstream_lag_records > 10000 and deriv(jlstream_lag_records[10m]) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value }} records behind, and is not catching up."

      - alert: JlstreamSlowToSearchable
        expr: >-
          histogram_quantile(0.99, rate(jlstream_searchable_seconds_bucket[5m])) > 1
          and jlstream_ready == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Records take {{ $value | humanizeDuration }} to become searchable (p99)."

      - alert: JlstreamRecordsExpiredUnread
        expr: increase(jlstream_gaps_total[1h]) > 0 or (jlstream_gaps_total > 0 unless jlstream_gaps_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: Kafka has lost or removed records. The log names the offsets and the cause.

      - alert: JlstreamRejectingRecords
        expr: >-
          rate(jlstream_rejected_total[10m])
          > 0.01 * (rate(jlstream_records_total[10m]) + rate(jlstream_rejected_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of records are rejected. /dashboard shows the latest causes.

      - alert: JlstreamDistortion
        expr: jlstream_distortion_alarm == 1
        labels: {severity: critical}
        annotations:
          summary: The map distorts distances beyond chance. /dashboard gives the cause and the mend.

      - alert: JlstreamRecallBelowTarget
        expr: jlstream_recall_high < jlstream_recall_target
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Live recall is at most {{ $value }}, below index.target_recall."

      - alert: JlstreamSlowQueries
        expr: histogram_quantile(0.99, rate(jlstream_query_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Queries take {{ $value | humanizeDuration }} (p99)."

      - alert: JlstreamTurningRequestsAway
        expr: sum without (code) (rate(jlstream_http_responses_total{code=~"429|5.."}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is overloaded or failing."
