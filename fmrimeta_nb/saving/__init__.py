"""What goes into a saved folder."""
