"""From the user's table or arrays to the engine's `Sample`."""
