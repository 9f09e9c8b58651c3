"""`payments.events` as a file for analysts."""
