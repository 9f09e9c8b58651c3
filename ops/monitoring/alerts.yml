# Prometheus rules for one deployment. docs/runbook.md has an entry for each alert.
groups:
  - name: paystream-counts
    rules:
      # A labelled counter appears at its first increment, which `increase` cannot see. So a
      # series that is new counts with its whole value.
      - record: paystream:webhooks:increase10m
        expr: |
          sum by (provider, outcome) (
            (paystream_webhooks_total unless last_over_time(paystream_webhooks_total[1h] offset 10m))
            or increase(paystream_webhooks_total[10m])
          )

      - record: paystream:calls:increase10m
        expr: |
          sum by (receiver, outcome) (
            (paystream_calls_total unless last_over_time(paystream_calls_total[1h] offset 10m))
            or increase(paystream_calls_total[10m])
          )

      - record: paystream:records:increase10m
        expr: |
          sum by (consumer) (
            (paystream_records_total unless last_over_time(paystream_records_total[1h] offset 10m))
            or increase(paystream_records_total[10m])
          )

      - record: paystream:dead_letters:increase10m
        expr: |
          sum by (consumer) (
            (paystream_dead_letters_total unless last_over_time(paystream_dead_letters_total[1h] offset 10m))
            or increase(paystream_dead_letters_total[10m])
          )

  - name: paystream-processes
    rules:
      - alert: PaystreamRoleDown
        expr: |
          max by (job) (up{job=~"paystream-.+"}) == 0
          or absent(up{job="paystream-ingress"})
          or absent(up{job="paystream-api"})
          or absent(up{job="paystream-streams"})
          or absent(up{job="paystream-sinks"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No process of {{ $labels.job }} answers."

      - alert: PaystreamProcessDown
        expr: up{job=~"paystream-.+"} == 0 and on (job) up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.job }} does not answer."

      - alert: PaystreamProcessRestarting
        expr: changes(process_start_time_seconds{job=~"paystream-.+"}[30m]) >= 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} of {{ $labels.job }} keeps restarting."

      # The roles ride out an outage, so they stay up and their gauges keep the last value.
      - alert: PaystreamServerUnreachable
        expr: time() - max by (server) (paystream_gauges_read_at_seconds) > 120
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No sinks process can read {{ $labels.server }}."

  - name: paystream-webhooks
    rules:
      - alert: PaystreamWebhooksNotStored
        expr: paystream:webhooks:increase10m{outcome="unavailable"} > 0
        labels: { severity: critical }
        annotations:
          summary: "Webhooks of {{ $labels.provider }} get 503: Kafka may be away."

      - alert: PaystreamWebhookSecretMissing
        expr: paystream:webhooks:increase10m{outcome="no_secret"} > 0
        labels: { severity: critical }
        annotations:
          summary: "Webhooks of {{ $labels.provider }} get 503: its secret is not set."

      - alert: PaystreamWebhookSecretWrong
        expr: |
          paystream:webhooks:increase10m{outcome="bad_signature"} >= 5
          and on (provider)
          paystream:webhooks:increase10m{outcome="bad_signature"}
            / on (provider) sum by (provider) (paystream:webhooks:increase10m) > 0.25
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Over a quarter of the webhooks of {{ $labels.provider }} are badly signed."

      # Even one: for a quiet provider, that can be all of the day's payments.
      - alert: PaystreamWebhooksRefused
        expr: paystream:webhooks:increase10m{outcome=~"bad_signature|too_large|incomplete"} > 0
        labels: { severity: warning }
        annotations:
          summary: "A webhook of {{ $labels.provider }} was not stored: {{ $labels.outcome }}."

      - alert: PaystreamProviderSilent
        expr: |
          sum by (provider) (increase(paystream_webhooks_total{outcome="accepted"}[1h] offset 1d))
            >= 20
          unless on (provider) max_over_time(paystream:webhooks:increase10m{outcome="accepted"}[1h]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "No webhook of {{ $labels.provider }} for an hour that was busy yesterday."

  - name: paystream-work
    rules:
      # Every sinks process reports the same lag, backlog and outbox: take `max`, never `sum`.
      - alert: PaystreamConsumerStuck
        expr: |
          max by (consumer) (paystream_consumer_lag) > 0
          unless on (consumer) paystream:records:increase10m > 0
          unless on (consumer) paystream_consumer_paused == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.consumer }} has records to read, and reads none."

      - alert: PaystreamConsumerBehind
        expr: max by (consumer) (paystream_consumer_lag) > 1000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.consumer }} is {{ $value }} records behind."

      - alert: PaystreamConsumerPaused
        expr: max by (consumer) (paystream_consumer_paused) == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.consumer }} has stopped reading until its backlog of calls shrinks."

      - alert: PaystreamRetentionNear
        expr: max by (consumer, topic, setting) (paystream_retention_used_ratio) >= 0.5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: >-
            What {{ $labels.consumer }} has not read of {{ $labels.topic }} has reached
            {{ $value | humanizePercentage }} of {{ $labels.setting }}.

      - alert: PaystreamBreakerOpen
        expr: |
          max by (receiver) (paystream_breaker_open) == 1
          unless on (receiver) paystream_receiver_paused == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Calls to {{ $labels.receiver }} keep failing, and are held back."

      # One success closes the breaker, so it misses a receiver that fails now and then.
      - alert: PaystreamCallsFailing
        expr: |
          sum by (receiver) (paystream:calls:increase10m{outcome=~"unknown|unavailable"}) >= 10
          and
          sum by (receiver) (paystream:calls:increase10m{outcome=~"unknown|unavailable"})
            / sum by (receiver) (paystream:calls:increase10m) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the calls to {{ $labels.receiver }} fail."

      - alert: PaystreamReceiverPaused
        expr: max by (receiver) (paystream_receiver_paused) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "An operator paused {{ $labels.receiver }} over an hour ago."

      # A busy outbox is seldom empty, but it often shrinks, which `resets` counts.
      - alert: PaystreamOutboxNotDraining
        expr: |
          max(paystream_outbox_depth) > 10000
          or (max(paystream_outbox_depth) > 0 unless max(resets(paystream_outbox_depth[5m])) > 0)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} events wait in the outbox."

  - name: paystream-people
    rules:
      - alert: PaystreamUnknownOutcomes
        expr: max(paystream_needs_operator{what="unknown_outcomes"}) > 0
        labels: { severity: critical }
        annotations:
          summary: "Calls that may have moved money, and need a person: {{ $value }}."

      - alert: PaystreamRecordsLost
        expr: max(paystream_topics_with_losses) > 0
        labels: { severity: critical }
        annotations:
          summary: "Topics of which Kafka deleted records before they were read: {{ $value }}."

      - alert: PaystreamCallsTurnedAway
        expr: max(paystream_needs_operator{what="calls_turned_away_20_times"}) > 0
        labels: { severity: warning }
        annotations:
          summary: "Calls turned away 20 times: {{ $value }}."

      - alert: PaystreamDeadLetters
        expr: max(paystream_needs_operator{what="dead_letters"}) > 0
        labels: { severity: warning }
        annotations:
          summary: "Open dead letters: {{ $value }}."

      - alert: PaystreamDeadLetterBurst
        expr: paystream:dead_letters:increase10m >= 10
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.consumer }} wrote ten or more dead letters in ten minutes."

      - alert: PaystreamReviews
        expr: max(paystream_needs_operator{what="reviews"}) > 0
        labels: { severity: warning }
        annotations:
          summary: "Open reviews: {{ $value }}."

      # So that a kind with no alert of its own does not end in silence.
      - alert: PaystreamNeedsOperator
        expr: |
          max by (what) (paystream_needs_operator{
            what!~"unknown_outcomes|calls_turned_away_20_times|dead_letters|reviews"
          }) > 0
        labels: { severity: warning }
        annotations:
          summary: "Waiting for a person: {{ $labels.what }}."

      - alert: PaystreamDecisionsNeglected
        expr: max(paystream_needs_operator_oldest_seconds) > 4 * 3600
        labels: { severity: critical }
        annotations:
          summary: "Something has waited for a person for {{ $value | humanizeDuration }}."

      # Without the judge, an overdue payment never reaches the list.
      - alert: PaystreamPaymentsNotJudged
        expr: max(paystream_unjudged_seconds) > 60
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Payments have not been judged for {{ $value | humanizeDuration }}."
