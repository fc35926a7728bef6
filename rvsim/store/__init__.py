"""The run store and its migrations."""
