"""`Result` and `Groups`, and their summaries, tables and plots. It computes no statistics."""
