"""PayPal: checkout, signed webhooks, and the payment module's operations."""
