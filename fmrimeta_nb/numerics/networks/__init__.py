"""How series depend on each other."""
