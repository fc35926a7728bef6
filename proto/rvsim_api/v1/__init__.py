"""Version 1 of the API: rvsim.proto, and the stubs that `.ci/proto write` makes from it."""
