"""What travels on Kafka: Avro schemas, their typed events, the topics and the codec."""
