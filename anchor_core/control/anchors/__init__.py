"""Owns each UPF: its life, its PFCP association and its profile."""
