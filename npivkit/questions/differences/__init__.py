"""A uniform band for the difference of two groups' curves."""
