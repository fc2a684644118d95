# The paper's pipeline on KDD-PHY.
data:
  dataset: kdd-phy # phy_test.dat from KDD Cup 2004, plain or compressed, in $MSKM_DATA_DIR
scaling: minmax
n_clusters: 25
seed: 0
search: {method: greedy, swap_size: 7, n_steps: 50}
lloyd: {max_iter: 10}
compute: {scheduler: threads}
output: runs/kdd-phy
