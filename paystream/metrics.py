"""Every Prometheus metric. No label holds outside text."""

from prometheus_client import Counter, Gauge, Histogram

WEBHOOKS = Counter("paystream_webhooks", "Webhooks answered.", ["provider", "outcome"])
RECORDS = Counter("paystream_records", "Kafka records handled.", ["consumer"])
DEAD_LETTERS = Counter("paystream_dead_letters", "Dead letters written.", ["consumer"])
CONSUMER_PAUSED = Gauge("paystream_consumer_paused", "1 while a backlog pauses it.", ["consumer"])
CONSUMER_LAG = Gauge("paystream_consumer_lag", "Records not yet handled.", ["consumer"])
RETENTION_USED = Gauge(
    "paystream_retention_used_ratio",
    "The share of a topic's limit that a group's unread records have reached.",
    ["consumer", "topic", "setting"],
)
TOPICS_WITH_LOSSES = Gauge("paystream_topics_with_losses", "Open reviews of records lost unread.")
CALLS = Counter("paystream_calls", "Outside calls, by outcome.", ["receiver", "outcome"])
CALL_SECONDS = Histogram("paystream_call_seconds", "Time of an outside call.", ["receiver"])
CALLS_IN_FLIGHT = Gauge("paystream_calls_in_flight", "Slots in use.", ["receiver"])
BREAKER_OPEN = Gauge("paystream_breaker_open", "1 while calls are held back.", ["receiver"])
RECEIVER_PAUSED = Gauge("paystream_receiver_paused", "1 while an operator holds it.", ["receiver"])
OPEN_EFFECTS = Gauge("paystream_open_effects", "Effects not yet done.", ["receiver", "state"])
NEEDS_OPERATOR = Gauge("paystream_needs_operator", "Things that wait for a person.", ["what"])
OUTBOX_DEPTH = Gauge("paystream_outbox_depth", "Events not yet published.")
GAUGES_READ_AT = Gauge("paystream_gauges_read_at_seconds", "When it last answered.", ["server"])
NEEDS_OPERATOR_OLDEST = Gauge(
    "paystream_needs_operator_oldest_seconds", "Age of the oldest thing that waits for a person."
)
UNJUDGED = Gauge("paystream_unjudged_seconds", "How late the judge of dispositions is.")
