"""A convex relaxation of one hour, whose dual point proves a lower bound on its loss or cost."""
