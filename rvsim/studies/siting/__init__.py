"""Where to build reactive compensation, and how much."""
