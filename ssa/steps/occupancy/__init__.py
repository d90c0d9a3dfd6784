"""Hops, the search for partners and the bounds, by occupancy."""
