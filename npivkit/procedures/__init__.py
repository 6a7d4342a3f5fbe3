"""The statistics, in the paper's words. `estimate.estimate` runs the steps in order."""
