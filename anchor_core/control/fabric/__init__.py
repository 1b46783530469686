"""Owns the switches: their wanted and confirmed rules, the links and the routes."""
