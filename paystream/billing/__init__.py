"""The billing flow: cards saved at Cardcom, charged monthly, and reported to FUNDER."""
