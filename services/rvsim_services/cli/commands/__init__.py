"""One module for each command, named after it, with a function `command`.

A command parses its options, calls the function of the same name in `rvsim.api`, and prints.
"""
