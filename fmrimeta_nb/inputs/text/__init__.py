"""Files, their cells, and the numbers in them."""
