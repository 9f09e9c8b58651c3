"""Stand-ins for the providers. They share no code with the clients that call them."""
