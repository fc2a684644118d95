"""Readers of sparse matrices."""
