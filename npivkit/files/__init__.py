"""Data files, read into frames. Nothing in a file is ever evaluated."""
