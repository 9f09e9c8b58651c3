"""Comparing our records with the log and with the providers. Nothing here writes or moves money."""
