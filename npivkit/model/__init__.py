"""From the user's choices to the kernel's `Estimate`, and what to tell the user about it."""
