"""Passes over the rows, each a chunk function and a way to combine its results."""
