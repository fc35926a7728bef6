"""pandapower as a second power flow engine."""
