# Alert rules. docs/runbook.md says what to do about each, and alerts.test.yml tests them.

groups:
  - name: mydata-relay-serving
    rules:
      - alert: RelayDown
        expr: up{job="mydata-relay"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot reach the relay
          runbook: docs/runbook.md#relaydown

      - alert: RelayNotReady
        expr: mydata_relay_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The relay takes no calls
          runbook: docs/runbook.md#relaynotready

      - alert: RelayCallsUnrecorded
        expr: increase(mydata_relay_unrecorded_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Calls are refused because they cannot be recorded
          runbook: docs/runbook.md#relaycallsunrecorded

      - alert: RelayCallsFailing
        expr: |
          sum by (instance, provider) (rate(mydata_relay_failures_total[5m]))
            / sum by (instance, provider) (rate(mydata_relay_calls_total[5m])) > 0.05
          and sum by (instance, provider) (increase(mydata_relay_failures_total[5m])) >= 5
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value | humanizePercentage }} of the calls for {{ or $labels.provider "the relay itself" }} fail'
          runbook: docs/runbook.md#relaycallsfailing

      - alert: RelaySlow
        expr: histogram_quantile(0.99, rate(mydata_relay_relay_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The relay's own time is {{ $value | humanizeDuration }} at the 99th percentile
          runbook: docs/runbook.md#relayslow

      - alert: RelayMemoryBudgetUsedUp
        expr: increase(mydata_relay_memory_refusals_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'The {{ $labels.listener }} listener refuses callers for lack of memory'
          runbook: docs/runbook.md#relaymemorybudgetusedup

      - alert: RelayProviderDown
        expr: mydata_relay_provider_up == 0 unless mydata_relay_provider_maintenance == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.provider }} is down, outside any maintenance window'
          runbook: docs/runbook.md#relayproviderdown

      - alert: RelayProviderSlow
        expr: histogram_quantile(0.99, rate(mydata_relay_provider_seconds_bucket[5m])) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.provider }} takes {{ $value | humanizeDuration }} at the 99th percentile'
          runbook: docs/runbook.md#relayproviderslow

      - alert: RelayReloadRefused
        expr: mydata_relay_last_reload_ok == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The files on disk are not the configuration that is in force
          runbook: docs/runbook.md#relayreloadrefused

  - name: mydata-relay-trust
    rules:
      - alert: RelayCertificateExpiring
        expr: mydata_relay_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A certificate of {{ $labels.key }} has less than 30 days left
          runbook: docs/runbook.md#relaycertificateexpiring

      - alert: RelayCertificateAboutToExpire
        expr: mydata_relay_certificate_expiry_timestamp_seconds{role="own"} - time() < 7 * 86400
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The relay's own certificate in {{ $labels.key }} has less than 7 days left
          runbook: docs/runbook.md#relaycertificateabouttoexpire

      - alert: RelayCrlExpiring
        expr: mydata_relay_crl_expiry_timestamp_seconds - time() < 6 * 3600
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.file }} goes stale within 6 hours, and its CA''s callers are then refused'
          runbook: docs/runbook.md#relaycrlexpiring

      - alert: RelayTokenReused
        expr: increase(mydata_relay_token_reuse_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A spent refresh token was used again
          runbook: docs/runbook.md#relaytokenreused

  - name: mydata-relay-store
    rules:
      - alert: RelayDiskLow
        expr: mydata_relay_disk_free_bytes / mydata_relay_disk_size_bytes < 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.folder }} disk has {{ $value | humanizePercentage }} left
          runbook: docs/runbook.md#relaydisklow

      - alert: RelayDiskFilling
        expr: |
          predict_linear(mydata_relay_disk_free_bytes[6h], 86400) < 0
          and mydata_relay_disk_free_bytes / mydata_relay_disk_size_bytes < 0.3
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: The {{ $labels.folder }} disk will be full within a day
          runbook: docs/runbook.md#relaydiskfilling

      - alert: RelaySyncSlow
        expr: histogram_quantile(0.99, rate(mydata_relay_store_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A sync to disk takes {{ $value | humanizeDuration }} at the 99th percentile
          runbook: docs/runbook.md#relaysyncslow

      - alert: RelayHistoryUnsealed
        expr: time() - mydata_relay_history_sealed_timestamp_seconds > 900
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The history has not been sealed for {{ $value | humanizeDuration }}
          runbook: docs/runbook.md#relayhistoryunsealed

      # It waits longer than it looks back, so that one failure alone does not raise it.
      - alert: RelayUpkeepFailing
        expr: increase(mydata_relay_upkeep_failures_total[30m]) > 0
        for: 35m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.task }} task keeps failing
          runbook: docs/runbook.md#relayupkeepfailing

  - name: mydata-relay-cluster
    rules:
      - alert: RelayHistoryUnshipped
        expr: time() - mydata_relay_history_shipped_timestamp_seconds > 60
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Records have not reached PostgreSQL for {{ $value | humanizeDuration }}
          runbook: docs/runbook.md#relayhistoryunshipped

      - alert: RelayLeaderless
        expr: sum by (job) (mydata_relay_cluster_leader) != 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} nodes run the jobs, where one should'
          runbook: docs/runbook.md#relayleaderless

  - name: mydata-relay-portal
    rules:
      - alert: RelayRegistryStale
        expr: |
          time() - mydata_relay_registry_synced_timestamp_seconds > 2 * mydata_relay_registry_sync_interval_seconds
          and mydata_relay_registry_sync_interval_seconds > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The registry has missed two syncs from the portal
          runbook: docs/runbook.md#relayregistrystale

      - alert: RelayRegistryRejects
        expr: mydata_relay_registry_rejected_entries > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} entries from the portal stand rejected'
          runbook: docs/runbook.md#relayregistryrejects

      - alert: RelayStatisticsOverdue
        expr: mydata_relay_outbox_lag_seconds{destination="portal"} > 3600
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Statistics have waited {{ $value | humanizeDuration }} for the portal to accept them
          runbook: docs/runbook.md#relaystatisticsoverdue

      - alert: RelayNoticesOverdue
        expr: mydata_relay_outbox_lag_seconds{destination!="portal"} > 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A withdrawal has waited {{ $value | humanizeDuration }} to reach {{ $labels.destination }}
          runbook: docs/runbook.md#relaynoticesoverdue
