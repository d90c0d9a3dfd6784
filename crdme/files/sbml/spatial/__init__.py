"""SBML's spatial package: geometry → compartments in space → the tables of a Model."""
