# Scrapes every node that offers the service "web", this one included.
# The daemon on this host needs: api.listen = "127.0.0.1:7471"
# While it is failing or stopped, Prometheus keeps the targets that it has.

scrape_configs:
  - job_name: web
    scrape_interval: 5s
    http_sd_configs:
      - url: http://127.0.0.1:7471/v1/prometheus?service=web
        refresh_interval: 5s
    relabel_configs:
      - source_labels: [__meta_peerlot_name]
        target_label: node
      - source_labels: [__meta_peerlot_tag_zone]
        target_label: zone
