"""From the user's choices to an `Estimate`, and what to tell the user about it."""
