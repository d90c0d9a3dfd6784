"""This package reads model files, and exports results for other programs."""
