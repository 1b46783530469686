"""From a graph with attributes, out of a file or NetworkX, to what a `Topology` is made of."""
