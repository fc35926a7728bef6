"""pandapower networks, read from their tables with the equipment models that `runpp` uses."""
