"""Files that hold arrays. They are read in place."""
