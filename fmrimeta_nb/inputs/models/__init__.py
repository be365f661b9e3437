"""Models as users write them: contrasts, paths and matrices."""
