"""The optimisers, the baselines and what they share."""
