"""Owns what is wanted: the slot clock, the open sites, pins, drains, and each UE's target."""
