"""The reader of OpenDSS feeders."""
