"""Where vehicles are, and where they will be."""
