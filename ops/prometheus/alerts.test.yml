# promtool test rules alerts.test.yml
#
# Each case has series on both sides of a threshold, and lists every alert that is then firing.
# A value is a minute, and the clock starts at 0.

rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: an outage is raised, and one missed scrape is not
    interval: 1m
    input_series:
      - { series: 'up{job="mydata-relay",instance="a"}', values: 1 0x5 }
      - { series: 'up{job="mydata-relay",instance="b"}', values: 1 1 1 0 1 1 }
      - { series: 'up{job="other",instance="c"}', values: 0x5 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="RelayDown",severity="critical",instance="a",job="mydata-relay"}', value: 1 }

  - name: a relay that stays unready is raised, and one that drains is not
    interval: 1m
    input_series:
      - { series: 'mydata_relay_ready{instance="a"}', values: 1 0x5 }
      - { series: 'mydata_relay_ready{instance="b"}', values: 1 1 1 0 1 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="RelayNotReady",severity="critical",instance="a"}', value: 1 }

  - name: lasting refusals for lack of memory are raised, and one burst is not
    interval: 1m
    input_series:
      - { series: 'mydata_relay_memory_refusals_total{instance="a",listener="partner"}', values: 0+1x15 }
      - { series: 'mydata_relay_memory_refusals_total{instance="a",listener="pages"}', values: 0x10 900x4 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="RelayMemoryBudgetUsedUp",severity="warning",instance="a",listener="partner"}', value: 1 }

  - name: a single unrecorded call is raised, and old ones are not
    interval: 1m
    input_series:
      - { series: 'mydata_relay_unrecorded_total{instance="a"}', values: 0x8 1 1 }
      - { series: 'mydata_relay_unrecorded_total{instance="b"}', values: 0 7x10 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="RelayCallsUnrecorded",severity="critical",instance="a"}', value: 1 }

  - name: failures count by their share, and only if there are a few
    interval: 1m
    input_series:
      - { series: 'mydata_relay_calls_total{provider="FAILING",rsp_code="00000"}', values: 0+90x20 }
      - { series: 'mydata_relay_calls_total{provider="FAILING",rsp_code="50003"}', values: 0+10x20 }
      - { series: 'mydata_relay_failures_total{provider="FAILING"}', values: 0+10x20 }
      - { series: 'mydata_relay_calls_total{provider="BUSY"}', values: 0+1000x20 }
      - { series: 'mydata_relay_failures_total{provider="BUSY"}', values: 0+40x20 }
      - { series: 'mydata_relay_calls_total{provider="QUIET"}', values: 0+1x20 }
      - { series: 'mydata_relay_failures_total{provider="QUIET"}', values: 0+0.5x20 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="RelayCallsFailing",severity="critical",provider="FAILING"}', value: 1 }
    alert_rule_test:
      - alertname: RelayCallsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, provider: FAILING }
            exp_annotations:
              summary: 10% of the calls for FAILING fail
              runbook: docs/runbook.md#relaycallsfailing

  - name: one call in ten being slow is raised, and one in two hundred is not
    interval: 1m
    input_series:
      - { series: 'mydata_relay_relay_seconds_bucket{instance="a",le="0.25"}', values: 0+900x60 }
      - { series: 'mydata_relay_relay_seconds_bucket{instance="a",le="0.5"}', values: 0+1000x60 }
      - { series: 'mydata_relay_relay_seconds_bucket{instance="a",le="+Inf"}', values: 0+1000x60 }
      - { series: 'mydata_relay_relay_seconds_bucket{instance="b",le="0.25"}', values: 0+995x60 }
      - { series: 'mydata_relay_relay_seconds_bucket{instance="b",le="0.5"}', values: 0+1000x60 }
      - { series: 'mydata_relay_relay_seconds_bucket{instance="b",le="+Inf"}', values: 0+1000x60 }
      - { series: 'mydata_relay_provider_seconds_bucket{provider="SLOW",le="5"}', values: 0+900x60 }
      - { series: 'mydata_relay_provider_seconds_bucket{provider="SLOW",le="10"}', values: 0+1000x60 }
      - { series: 'mydata_relay_provider_seconds_bucket{provider="SLOW",le="+Inf"}', values: 0+1000x60 }
      - { series: 'mydata_relay_provider_seconds_bucket{provider="QUICK",le="5"}', values: 0+995x60 }
      - { series: 'mydata_relay_provider_seconds_bucket{provider="QUICK",le="10"}', values: 0+1000x60 }
      - { series: 'mydata_relay_provider_seconds_bucket{provider="QUICK",le="+Inf"}', values: 0+1000x60 }
      - { series: 'mydata_relay_store_sync_seconds_bucket{instance="a",le="0.1"}', values: 0+900x60 }
      - { series: 'mydata_relay_store_sync_seconds_bucket{instance="a",le="0.25"}', values: 0+1000x60 }
      - { series: 'mydata_relay_store_sync_seconds_bucket{instance="a",le="+Inf"}', values: 0+1000x60 }
      - { series: 'mydata_relay_store_sync_seconds_bucket{instance="b",le="0.1"}', values: 0+995x60 }
      - { series: 'mydata_relay_store_sync_seconds_bucket{instance="b",le="0.25"}', values: 0+1000x60 }
      - { series: 'mydata_relay_store_sync_seconds_bucket{instance="b",le="+Inf"}', values: 0+1000x60 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="RelaySlow",severity="warning",instance="a"}', value: 1 }
          - { labels: '{alertname="RelayProviderSlow",severity="warning",provider="SLOW"}', value: 1 }
          - { labels: '{alertname="RelaySyncSlow",severity="warning",instance="a"}', value: 1 }

  - name: maintenance is no outage
    interval: 1m
    input_series:
      - { series: 'mydata_relay_provider_up{provider="DOWN"}', values: 0x5 }
      - { series: 'mydata_relay_provider_maintenance{provider="DOWN"}', values: 0x5 }
      - { series: 'mydata_relay_provider_up{provider="CLOSED"}', values: 0x5 }
      - { series: 'mydata_relay_provider_maintenance{provider="CLOSED"}', values: 1x5 }
      - { series: 'mydata_relay_provider_up{provider="UP"}', values: 1x5 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="RelayProviderDown",severity="critical",provider="DOWN"}', value: 1 }

  - name: a refused reload is raised unless it is mended soon
    interval: 1m
    input_series:
      - { series: 'mydata_relay_last_reload_ok{instance="a"}', values: 1 0x20 }
      - { series: 'mydata_relay_last_reload_ok{instance="b"}', values: 1 0x5 1x15 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="RelayReloadRefused",severity="warning",instance="a"}', value: 1 }

  - name: certificates warn at 30 days, and the relay's own are critical at 7
    interval: 1m
    input_series:
      - { series: 'mydata_relay_certificate_expiry_timestamp_seconds{role="own",key="31 days"}', values: 2678400x10 }
      - { series: 'mydata_relay_certificate_expiry_timestamp_seconds{role="own",key="8 days"}', values: 691200x10 }
      - { series: 'mydata_relay_certificate_expiry_timestamp_seconds{role="own",key="6 days"}', values: 518400x10 }
      - { series: 'mydata_relay_certificate_expiry_timestamp_seconds{role="trusted",key="6 days"}', values: 518400x10 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="RelayCertificateExpiring",severity="warning",role="own",key="8 days"}', value: 1 }
          - { labels: '{alertname="RelayCertificateExpiring",severity="warning",role="own",key="6 days"}', value: 1 }
          - { labels: '{alertname="RelayCertificateExpiring",severity="warning",role="trusted",key="6 days"}', value: 1 }
          - { labels: '{alertname="RelayCertificateAboutToExpire",severity="critical",role="own",key="6 days"}', value: 1 }

  - name: a CRL is raised six hours before it goes stale, and after
    interval: 1m
    input_series:
      - { series: 'mydata_relay_crl_expiry_timestamp_seconds{file="7 hours"}', values: 25200x10 }
      - { series: 'mydata_relay_crl_expiry_timestamp_seconds{file="5 hours"}', values: 18000x10 }
      - { series: 'mydata_relay_crl_expiry_timestamp_seconds{file="stale"}', values: 1x10 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="RelayCrlExpiring",severity="critical",file="5 hours"}', value: 1 }
          - { labels: '{alertname="RelayCrlExpiring",severity="critical",file="stale"}', value: 1 }

  - name: one reused token is raised, and a restart is not
    interval: 1m
    input_series:
      - { series: 'mydata_relay_token_reuse_total{instance="a"}', values: 0x5 1x5 }
      - { series: 'mydata_relay_token_reuse_total{instance="b"}', values: 3x5 0x5 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="RelayTokenReused",severity="warning",instance="a"}', value: 1 }

  - name: a disk is raised when it is low, or filling with little to spare
    interval: 1m
    input_series:
      - { series: 'mydata_relay_disk_free_bytes{folder="low"}', values: 900x60 }
      - { series: 'mydata_relay_disk_size_bytes{folder="low"}', values: 10000x60 }
      - { series: 'mydata_relay_disk_free_bytes{folder="filling"}', values: 2900-3x60 }
      - { series: 'mydata_relay_disk_size_bytes{folder="filling"}', values: 10000x60 }
      - { series: 'mydata_relay_disk_free_bytes{folder="steady"}', values: 2000x60 }
      - { series: 'mydata_relay_disk_size_bytes{folder="steady"}', values: 10000x60 }
      - { series: 'mydata_relay_disk_free_bytes{folder="roomy"}', values: 9000-10x60 }
      - { series: 'mydata_relay_disk_size_bytes{folder="roomy"}', values: 10000x60 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{alertname="RelayDiskLow",severity="warning",folder="low"}', value: 1 }
          - { labels: '{alertname="RelayDiskFilling",severity="critical",folder="filling"}', value: 1 }

  - name: seals that have stopped are raised
    interval: 1m
    input_series:
      - { series: 'mydata_relay_history_sealed_timestamp_seconds{instance="a"}', values: 60x30 }
      - { series: 'mydata_relay_history_sealed_timestamp_seconds{instance="b"}', values: 0+60x30 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="RelayHistoryUnsealed",severity="critical",instance="a"}', value: 1 }

  - name: upkeep is raised when it keeps failing, not for one failure
    interval: 1m
    input_series:
      - { series: 'mydata_relay_upkeep_failures_total{task="archive"}', values: 0+1x60 }
      - { series: 'mydata_relay_upkeep_failures_total{task="sweep"}', values: 0x10 1x50 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="RelayUpkeepFailing",severity="warning",task="archive"}', value: 1 }

  - name: the registry is stale after two intervals, and never without a portal
    interval: 1m
    input_series:
      - { series: 'mydata_relay_registry_synced_timestamp_seconds{instance="stale"}', values: 60x60 }
      - { series: 'mydata_relay_registry_sync_interval_seconds{instance="stale"}', values: 600x60 }
      - { series: 'mydata_relay_registry_synced_timestamp_seconds{instance="synced"}', values: 0+60x60 }
      - { series: 'mydata_relay_registry_sync_interval_seconds{instance="synced"}', values: 600x60 }
      - { series: 'mydata_relay_registry_synced_timestamp_seconds{instance="daily"}', values: 60x60 }
      - { series: 'mydata_relay_registry_sync_interval_seconds{instance="daily"}', values: 86400x60 }
      - { series: 'mydata_relay_registry_synced_timestamp_seconds{instance="no portal"}', values: 0x60 }
      - { series: 'mydata_relay_registry_sync_interval_seconds{instance="no portal"}', values: 0x60 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{alertname="RelayRegistryStale",severity="warning",instance="stale"}', value: 1 }

  - name: a cluster needs its records shipped, and one leader
    interval: 1m
    input_series:
      - { series: 'mydata_relay_history_shipped_timestamp_seconds{instance="a"}', values: 60x10 }
      - { series: 'mydata_relay_history_shipped_timestamp_seconds{instance="b"}', values: 0+60x10 }
      - { series: 'mydata_relay_cluster_leader{job="led",instance="a"}', values: 1x10 }
      - { series: 'mydata_relay_cluster_leader{job="led",instance="b"}', values: 0x10 }
      - { series: 'mydata_relay_cluster_leader{job="unled",instance="a"}', values: 0x10 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="RelayHistoryUnshipped",severity="critical",instance="a"}', value: 1 }
          - { labels: '{alertname="RelayLeaderless",severity="warning",job="unled"}', value: 1 }

  - name: rejected entries are raised while they stand
    interval: 1m
    input_series:
      - { series: 'mydata_relay_registry_rejected_entries{instance="a"}', values: 2x20 }
      - { series: 'mydata_relay_registry_rejected_entries{instance="b"}', values: 2x10 0x10 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="RelayRegistryRejects",severity="warning",instance="a"}', value: 1 }

  - name: the outbox is raised after an hour, by destination
    interval: 1m
    input_series:
      - { series: 'mydata_relay_outbox_lag_seconds{destination="portal"}', values: 3600+60x10 }
      - { series: 'mydata_relay_outbox_lag_seconds{destination="LATE"}', values: 3600+60x10 }
      - { series: 'mydata_relay_outbox_lag_seconds{destination="RECENT"}', values: 0+60x10 }
    promql_expr_test:
      - expr: sum without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="RelayStatisticsOverdue",severity="critical",destination="portal"}', value: 1 }
          - { labels: '{alertname="RelayNoticesOverdue",severity="warning",destination="LATE"}', value: 1 }
