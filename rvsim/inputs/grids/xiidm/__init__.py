"""PowSyBl's XIIDM format, read by pypowsybl."""
