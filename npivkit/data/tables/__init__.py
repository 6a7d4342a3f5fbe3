"""Columns from any table library, and their complete rows."""
