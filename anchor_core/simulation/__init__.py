"""Strategies replayed over a trace."""
