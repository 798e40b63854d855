"""`cdcctl bench`: run schemes against their baselines on any cluster, and plot them."""
