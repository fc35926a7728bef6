"""One module for each command, named after it, with a function `command`.

They import heavy libraries inside that function, so that `--help` and input errors are quick.
"""
