"""The baselines that optimisers are measured against."""
