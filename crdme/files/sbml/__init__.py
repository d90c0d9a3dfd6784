"""SBML import: document → rate laws → mass-action network → the tables of a Model."""

from crdme.files.sbml.tables import spatial, well_mixed

__all__ = ["spatial", "well_mixed"]
