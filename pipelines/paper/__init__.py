"""The four experiments of the paper."""
