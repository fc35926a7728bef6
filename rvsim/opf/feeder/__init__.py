"""One hour of a feeder, by linear programs on measured sensitivities."""
