# A Prometheus that scrapes peerlot nodes which have `metrics.listen` set.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # PeerlotDown looks for this name.
  - job_name: peerlot
    static_configs:
      - targets: ["127.0.0.1:7472"]
