"""Setting up and probing a real network's machines."""
