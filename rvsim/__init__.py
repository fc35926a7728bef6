"""A volt/var test bed."""
