"""Files that hold columns. Parquet and Arrow are read in place, and the others converted."""
