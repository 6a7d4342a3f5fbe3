"""One module or folder for each thing that is asked of a fit."""
