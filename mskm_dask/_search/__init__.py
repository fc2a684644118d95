"""The searches, each in a folder of its own."""
