"""The library behind every role: flows, providers, effects and plumbing."""
