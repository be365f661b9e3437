"""Views of the analyses of groups."""
