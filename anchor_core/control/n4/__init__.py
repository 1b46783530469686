"""Owns the PFCP peers: who they are, the requests on their way to them, and our recent responses."""
