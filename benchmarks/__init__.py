"""Speed and memory, as ratios to a peer in the same run. `python -m benchmarks [NAME ...]`."""

from benchmarks import harness  # noqa: F401  (limits BLAS threads before NumPy loads)
