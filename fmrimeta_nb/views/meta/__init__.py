"""Views of the meta-analyses."""
