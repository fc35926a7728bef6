"""The optimal power flow that every method shares, and its solvers."""
