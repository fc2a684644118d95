# Exhaustive against greedy removal, on the paper's 1% sample and on all rows.
experiment: exhaustive
datasets: [cod-rna, kdd-bio]
scaling: minmax
n_clusters: [25]
swap_sizes: [2, 3]
fractions: [0.01, 1]
n_steps: 50
n_seeds: 5
output: runs/paper/exhaustive
