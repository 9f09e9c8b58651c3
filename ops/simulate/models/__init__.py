"""Each provider, with its own true ledger. None of them imports the product."""
