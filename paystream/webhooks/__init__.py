"""Reading webhook bodies as providers really send them."""
