"""The streams role: the Faust join."""
