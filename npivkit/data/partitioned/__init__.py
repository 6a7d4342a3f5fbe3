"""Samples held in a Dask frame."""
