"""SBML import: document → symbols and events → mass-action network → the tables of a Model."""
