"""What the methods share: their interface, the solved hours, the staircase and the worker pool."""
