"""Views of a study and its group."""
