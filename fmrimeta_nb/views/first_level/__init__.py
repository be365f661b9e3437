"""Views of the analyses of one subject."""
