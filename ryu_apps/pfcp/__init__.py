"""The UDP side of PFCP."""
