"""Figures, drawn with matplotlib. Only `saving` can be imported without it."""
