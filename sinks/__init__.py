"""The sinks role: consumers that plan effects, and the runners that perform them."""
