"""Sources of vehicles for a running controller."""
