"""ByDesign, the back office in which Moola payments are recorded."""
