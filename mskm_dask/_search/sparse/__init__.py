"""The look-ahead search for sparse rows."""
