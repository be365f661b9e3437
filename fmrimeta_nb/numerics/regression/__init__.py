"""Models of many subjects' or studies' estimates."""
