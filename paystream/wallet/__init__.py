"""The wallet flow: funding, withdrawals, purchases, transfers, and credits from other flows."""
