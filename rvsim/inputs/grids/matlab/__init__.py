"""The small part of MATLAB that case files use. It is read and worked out, never run."""
