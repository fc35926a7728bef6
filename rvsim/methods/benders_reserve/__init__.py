"""`benders-reserve`: the settings that keep the grid furthest from voltage collapse."""
