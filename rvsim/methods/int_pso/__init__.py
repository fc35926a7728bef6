"""The interior-point and integer-swarm method of Chen et al. (2020)."""
