"""What is stored, and how each released version of it is read."""
