"""What could not be handled, and the ways to move it on."""
