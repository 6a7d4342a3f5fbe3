"""The second pass: the variance of sums of scores."""
