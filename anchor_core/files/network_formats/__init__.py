"""Network formats. Each module has `recognises(source)` and `read(source, options)`, which gives a `Graph`."""
