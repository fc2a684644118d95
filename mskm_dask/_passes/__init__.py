"""Chunked points, and the passes over them: each is a chunk function plus a combine."""
