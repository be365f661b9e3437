"""From a T1 image to its tissues, and from one brain to another."""
