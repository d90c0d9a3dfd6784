"""Geometry: solids, each known by the distance to its boundary."""
