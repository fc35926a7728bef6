"""Playing, resuming and comparing stored runs."""
