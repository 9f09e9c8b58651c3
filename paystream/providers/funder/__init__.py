"""FUNDER, which says whom to bill and hears of each outcome."""
