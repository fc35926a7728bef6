"""The gRPC API of rvsim and its client."""
