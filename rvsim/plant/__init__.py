"""What is true: the simulated grid, its true load, its sensors and its relays."""
