"""PostgreSQL plumbing and migrations."""
