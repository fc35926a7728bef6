"""The reader of PSS/E RAW files, versions 29 to 35."""
