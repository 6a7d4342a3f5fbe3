"""From the keywords of `fit` to a finished `Model`: `options`, and then the `run`."""
