# promtool test rules deploy/alerts.test.yaml
rule_files: [alerts.yaml]

tests:
  - name: a healthy gateway with one short outage raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="tallygate"}', values: 1x10 0 1x400}
      - {series: 'process_start_time_seconds{job="tallygate"}', values: 1x10 2x400}
      - {series: 'tallygate_facade_request_seconds_count{outcome="unavailable"}', values: 0x10 9x400}
      - {series: 'tallygate_facade_request_seconds_count{outcome="rate_limited"}', values: 0+9x400}
      - {series: tallygate_core_spool_records, values: 0x10 9 9 0x400}
      - {series: tallygate_core_spool_bytes, values: 0x10 9000 9000 0x400}
      - {series: tallygate_core_spool_stranded_files, values: 0x400}
      - {series: tallygate_core_disk_room_bytes, values: 9000000000x400}
      - {series: 'tallygate_core_commit_seconds_bucket{le="0.5"}', values: 0+99x400}
      - {series: 'tallygate_core_commit_seconds_bucket{le="+Inf"}', values: 0+100x400}
      - {series: 'tallygate_core_items_total{route="/collect", outcome="stored"}', values: 0+95x400}
      - {series: 'tallygate_core_items_total{route="/collect", outcome="rejected"}', values: 0+5x400}
      - {series: 'tallygate_core_items_total{route="other", outcome="rejected"}', values: 0+50x400}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[7h])', eval_time: 400m, exp_samples: []}

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="tallygate"}', values: 0x400}
      - {series: 'process_start_time_seconds{job="tallygate"}', values: 0+60x400}
      - {series: 'tallygate_facade_request_seconds_count{instance="http", outcome="overloaded"}', values: 0+9x400}
      - {series: 'tallygate_core_call_seconds_count{instance="grpc", method="IngestPings", outcome="internal"}', values: 0+9x400}
      - {series: tallygate_core_spool_records, values: 9x400}
      - {series: tallygate_core_spool_bytes, values: 900000000x400}
      - {series: tallygate_core_spool_stranded_files, values: 1x400}
      - {series: tallygate_core_disk_room_bytes, values: 500000000x400}
      - {series: 'tallygate_core_commit_seconds_bucket{le="0.5"}', values: 0+50x400}
      - {series: 'tallygate_core_commit_seconds_bucket{le="1"}', values: 0+100x400}
      - {series: 'tallygate_core_commit_seconds_bucket{le="+Inf"}', values: 0+100x400}
      - {series: 'tallygate_core_items_total{route="/collect", outcome="rejected"}', values: 0+5x400}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 400m
        exp_samples:
          - {labels: '{alertname="TallygateDown"}', value: 1}
          - {labels: '{alertname="TallygateTurnsRequestsAway"}', value: 2}
          - {labels: '{alertname="TallygateSpooling"}', value: 1}
          - {labels: '{alertname="TallygateSpoolNearlyFull"}', value: 1}
          - {labels: '{alertname="TallygateSpoolFileStranded"}', value: 1}
          - {labels: '{alertname="TallygateDiskNearlyFull"}', value: 1}
          - {labels: '{alertname="TallygateSlowCommits"}', value: 1}
          - {labels: '{alertname="TallygateRejectsMuch"}', value: 1}
          - {labels: '{alertname="TallygateStoresNothing"}', value: 1}
          - {labels: '{alertname="TallygateRestarts"}', value: 1}
