"""Words and numbers for people to read. It knows no statistics."""
