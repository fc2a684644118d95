"""Where chunks live and tasks run, and how much memory they take. It knows nothing of centres."""
