"""The gRPC server.

All calls and streams share one asyncio thread (`dispatch`, `service`). Each run is changed only by
its own job thread (`jobs`, `run`), and computes plans and advice in two more threads (`planner`).
"""
