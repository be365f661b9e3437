"""Meta-analyses of reported coordinates and of whole images."""
