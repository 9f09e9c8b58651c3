"""Kafka, PostgreSQL and the roles as child processes on loopback."""
