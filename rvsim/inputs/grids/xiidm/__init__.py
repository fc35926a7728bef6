"""PowSyBl's XIIDM format, read by pypowsybl.

Buses are those of the bus-breaker view. Ratings are the permanent limits of the selected group. A
boundary line is a branch to a bus with its load and generation, and a tie line's halves share that
bus. An `hvdcLine` is a generator at each end, at the schedule less the losses.
"""
