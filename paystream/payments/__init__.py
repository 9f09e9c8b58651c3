"""The payment module: transactions at gateways. It knows nothing of wallets."""
