"""Molecules by their coordinates, with cell lists to find partners on a fine mesh."""
