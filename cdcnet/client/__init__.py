"""The Python API and the clusters that it can start."""
