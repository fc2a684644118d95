"""Speed and cost, as ratios to peers in the same run. Each module runs with `python -m benchmarks.NAME`."""
