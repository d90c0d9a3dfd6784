"""Reads the images and surface files that a model names."""
