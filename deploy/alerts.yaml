# Prometheus alert rules, for a scrape job named tallygate. alerts.test.yaml tests them.
groups:
  - name: tallygate
    rules:
      - alert: TallygateDown
        expr: up{job="tallygate"} == 0 or absent(up{job="tallygate"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gateway is down, no core answers it, or the scrape's token is refused.

      - alert: TallygateTurnsRequestsAway
        expr: >
          sum by (instance) (rate(tallygate_facade_request_seconds_count{outcome=~"unavailable|overloaded|disk_full|internal"}[5m])) > 0
          or sum by (instance) (rate(tallygate_core_call_seconds_count{method=~"Ingest.*|LogsService.*", outcome=~"unavailable|overloaded|disk_full|internal"}[5m])) > 0
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: Requests fail by no fault of their own, and most clients will not try again.

      - alert: TallygateSpooling
        expr: tallygate_core_spool_records > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Records wait in the spool, since the database takes or took no writes.

      # 80% of the default spool_max_bytes. Change the two together.
      - alert: TallygateSpoolNearlyFull
        expr: tallygate_core_spool_bytes > 800e6
        labels: {severity: critical}
        annotations:
          summary: Records will be refused once the spool is full. Bring the database back.

      - alert: TallygateSpoolFileStranded
        expr: tallygate_core_spool_stranded_files > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A spool file cannot be drained. The core's log gives the cause.

      - alert: TallygateDiskNearlyFull
        expr: tallygate_core_disk_room_bytes < 1e9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The disk has room for under 1 GB of records. Shorten retention or enlarge it.

      - alert: TallygateSlowCommits
        expr: >
          histogram_quantile(0.9, sum by (instance, process, le) (rate(tallygate_core_commit_seconds_bucket[5m]))) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One commit in ten takes over half a second. Look at the database and its disk.

      - alert: TallygateRejectsMuch
        expr: >
          sum by (route) (increase(tallygate_core_items_total{outcome="rejected", route!="other"}[1h])) > 100
          and sum by (route) (increase(tallygate_core_items_total{outcome="rejected"}[1h]))
          > 0.1 * sum by (route) (increase(tallygate_core_items_total[1h]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of what a route gets is rejected. Run `tallygate rejections`.

      # This also shows a fault in front of the gateway, such as an expired certificate.
      - alert: TallygateStoresNothing
        expr: >
          (sum(increase(tallygate_core_items_total{outcome="stored"}[1h])) or vector(0)) == 0
        for: 5h
        labels: {severity: warning}
        annotations:
          summary: Nothing has been stored for six hours.

      - alert: TallygateRestarts
        expr: changes(process_start_time_seconds{job="tallygate"}[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: A process keeps restarting. The log says why.
