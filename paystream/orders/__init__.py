"""The orders flow: shop orders, paid through any gateway."""
