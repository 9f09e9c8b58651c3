"""What a shop gateway implements. Nothing here knows of orders, stock or finance."""
