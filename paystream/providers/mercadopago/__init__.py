"""Mercado Pago's Orders API, for QR payments."""
