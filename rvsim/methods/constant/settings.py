"""`[method.constant]`."""

from rvsim.scenario.settings import MethodSettings


class Settings(MethodSettings):
    """It has only the settings that every method has."""
