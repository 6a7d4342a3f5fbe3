"""The regression of X on the instruments: its strength, its form, and the index made from it."""
