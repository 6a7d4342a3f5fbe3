"""From the keywords of `fit` to a finished `Model`: `options`, then the `run` and its `bending`."""
