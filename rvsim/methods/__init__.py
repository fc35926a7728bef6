"""The optimisers and the baselines."""
