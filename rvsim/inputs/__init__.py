"""Scenarios, grids and load profiles."""
