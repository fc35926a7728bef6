"""The power flow of an unbalanced feeder, by OpenDSS."""
