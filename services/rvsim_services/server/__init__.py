"""The gRPC server.

All calls and streams share one asyncio thread (`gate`, `service`). Each run has one thread that
alone changes it (`owner`, `run`), and makes its plans and its advice in two more.
"""
