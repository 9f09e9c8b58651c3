"""The command line, the local stack, the sandbox and the measurements."""
