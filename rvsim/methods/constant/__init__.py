"""The baseline that retunes once: the best single setting."""
