"""From the user's table or arrays to the kernel's `Sample`."""
