"""Molecules as nodes of a graph, with a count per node to find partners on a coarse mesh."""
