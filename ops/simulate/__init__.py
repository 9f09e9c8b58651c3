"""A seeded simulator: the real pipeline against hostile providers, on a virtual clock."""
