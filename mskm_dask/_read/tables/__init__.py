"""Readers for files of rows and columns. Each gives a `Table`, which `ingest` converts to zarr."""
