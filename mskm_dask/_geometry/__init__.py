"""Metrics and scaling: how a row is prepared, how sums become a centre, and what a distance means."""
