"""Kafka plumbing on confluent-kafka."""
