"""PayPal: orders and their captures, reservations, refunds, disputes and payouts."""
