# An OpenTelemetry Collector that takes a fleet's signals to Prometheus (started
# with --web.enable-otlp-receiver), Tempo and Loki. Change the three addresses.
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: 0.0.0.0:4317
      http:
        endpoint: 0.0.0.0:4318

# No batching and no queue for traces and logs: the daemon holds an ereport as
# unsent until it is acknowledged, so it is safest to acknowledge only what is stored.
exporters:
  otlp_http/metrics:
    endpoint: http://prometheus:9090/api/v1/otlp
  otlp_http/traces:
    endpoint: http://tempo:4318
    sending_queue: {enabled: false}
    retry_on_failure: {enabled: false}
  otlp_http/logs:
    endpoint: http://loki:3100/otlp
    sending_queue: {enabled: false}
    retry_on_failure: {enabled: false}

service:
  pipelines:
    metrics:
      receivers: [otlp]
      exporters: [otlp_http/metrics]
    traces:
      receivers: [otlp]
      exporters: [otlp_http/traces]
    logs:
      receivers: [otlp]
      exporters: [otlp_http/logs]
