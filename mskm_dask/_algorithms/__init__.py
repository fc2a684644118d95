"""Seeding, the searches and Lloyd, written in terms of centres and passes."""
