# A whole configuration for a Prometheus on the relay's own server. For one that already runs, copy
# the job and the rule file. The rules expect the job's name.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: mydata-relay
    static_configs:
      # `admin.listen` of each relay.
      - targets: ["127.0.0.1:9464"]
