"""Trace formats. A module has `recognises(source)` and `read(source, hints)`, or is a `Dialect` of delimited text."""
