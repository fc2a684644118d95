"""Any input to a table of rows; results to and from disk."""
