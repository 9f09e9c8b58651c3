"""What an operator can see and do. The console, the command line and `/v1` all come here."""
