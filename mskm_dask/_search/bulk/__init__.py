"""The search for many centres."""
