"""Views of the analyses of networks."""
