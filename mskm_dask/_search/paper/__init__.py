"""The paper's searches: greedy, exhaustive and approximate centres."""
