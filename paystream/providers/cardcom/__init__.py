"""Cardcom's v11 API: hosted pages and card tokens."""
