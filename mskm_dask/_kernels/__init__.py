"""The hot loops, in NumPy and numba only. A kernel sees one chunk and never starts a thread."""
