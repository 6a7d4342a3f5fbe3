"""What the questions share: targets, the user's points, and other fits of the same rows."""
