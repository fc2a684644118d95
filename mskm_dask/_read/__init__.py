"""Anything that people bring, to a source."""
