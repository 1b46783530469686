"""Mininet topologies and the lab's hosts."""
