"""Our own stored formats, and how they are written safely."""
