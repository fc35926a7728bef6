"""The version of rvsim that is installed."""

from importlib.metadata import version

VERSION = version("rvsim")
