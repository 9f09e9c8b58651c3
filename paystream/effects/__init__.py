"""Outside calls that happen at most once."""
