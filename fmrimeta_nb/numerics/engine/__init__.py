"""How work is compiled, split into chunks and run."""
