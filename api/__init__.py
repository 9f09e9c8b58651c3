"""The API role: routes that need an answer now."""
