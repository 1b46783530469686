"""Where stations are, how far apart, and how many there may be."""
