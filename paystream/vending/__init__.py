"""Vending: a machine asks for a QR code, the buyer pays it, and the machine dispenses."""
