"""The ingress role: authenticate a webhook, type it, publish it, answer."""
