# The paper's pipeline on cod-rna: k-means++, greedy multi-swap search (MSLS-G), Lloyd.
data:
  dataset: cod-rna # read from $MSKM_DATA_DIR; --download fetches it
  stand_in: true # with no files there, run on generated data and write to runs/rna-stand-in
scaling: minmax
n_clusters: 25
seed: 0
search: {method: greedy, swap_size: 7, n_steps: 50}
lloyd: {max_iter: 10}
compute: {scheduler: threads}
output: runs/rna
