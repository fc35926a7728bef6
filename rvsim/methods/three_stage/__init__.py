"""The three-stage method of Qin et al. (2018)."""
