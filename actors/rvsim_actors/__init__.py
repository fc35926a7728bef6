"""rvsim on Ray."""
