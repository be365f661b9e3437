"""Meta-analyses of reported coordinates."""
