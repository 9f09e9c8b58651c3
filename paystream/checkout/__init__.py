"""The Moola checkout: from Fluid's callback to a Moola order, and from payment to a Fluid order."""
