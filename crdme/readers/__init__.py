"""Users' files that a model names: images and surfaces."""
