# How much of the gain is left after Lloyd, beside plain k-means++ seeding.
experiment: lloyd
datasets: [cod-rna, kdd-bio]
scaling: minmax
n_clusters: [25]
swap_sizes: [1, 4, 7, 10]
n_steps: 15
lloyd_iterations: 10
n_seeds: 5
output: runs/paper/lloyd
