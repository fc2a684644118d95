# The cost at each step, relative to k-means++. As in the paper, p = k is left out.
experiment: swap-size
datasets: [cod-rna, kdd-bio]
scaling: minmax
n_clusters: [10, 25, 50]
swap_sizes: [1, 4, 7, 10]
n_steps: 50
n_seeds: 5
output: runs/paper/swap-size
