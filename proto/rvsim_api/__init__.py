"""The gRPC API of rvsim and its client. It needs only grpcio and protobuf."""

from rvsim_api.client import Client
from rvsim_api.v1 import rvsim_pb2 as pb

__all__ = ["Client", "pb"]
