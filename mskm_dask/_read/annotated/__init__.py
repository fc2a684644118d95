"""Matrices of cells and genes, with their names: AnnData, and the output of Cell Ranger."""
