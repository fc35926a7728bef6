"""`linear-lp`: successive linear programs, one for each subsystem (Dong and Zhang)."""
