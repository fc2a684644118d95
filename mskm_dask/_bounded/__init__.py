"""Clusters of bounded size: prices on the centres, a search that respects them, and labels that meet the bounds."""
