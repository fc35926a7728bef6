"""Schedules for a feeder, whose regulators stand in series and may have no set point to help."""
