"""A fit in words, and as files."""
