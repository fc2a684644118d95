# The cost after the time of 1 to 20 Lloyd iterations.
experiment: deadline
datasets: [cod-rna, kdd-bio]
scaling: minmax
n_clusters: [25]
swap_sizes: [1, 4, 7, 10]
deadlines: 20
n_seeds: 5
output: runs/paper/deadline
