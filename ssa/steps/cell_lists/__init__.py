"""Hops, the search for partners and the bounds, among cell lists."""
