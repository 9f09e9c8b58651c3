# Scrapes the four roles on this machine. Change the targets, and keep the job names.
# List each process by itself: through a load balancer, their counters would be mixed.
global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: paystream-ingress
    static_configs: [{ targets: ["127.0.0.1:8000"] }]
  - job_name: paystream-api
    static_configs: [{ targets: ["127.0.0.1:8001"] }]
  - job_name: paystream-streams
    static_configs: [{ targets: ["127.0.0.1:8002"] }]
  - job_name: paystream-sinks
    static_configs: [{ targets: ["127.0.0.1:8003"] }]
