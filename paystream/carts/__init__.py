"""The carts flow: Moola payments and Fluid orders, joined and recorded in ByDesign."""
