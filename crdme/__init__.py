"""A simulator of the convergent reaction-diffusion master equation.

The public interface is `__all__` and the command line. Every submodule but `bd` is private.
"""

from crdme import bd
from crdme.errors import ModelError
from crdme.files.loading import load
from crdme.model.domains import (
    Ball,
    Box,
    Cylinder,
    Difference,
    Image,
    Intersection,
    LevelSet,
    Surface,
    Union,
)
from crdme.model.model import Model
from crdme.model.reactions import Contact, Doi, Either, Gaussian, Line, Local, Reaction
from crdme.model.species import Species
from crdme.simulation import simulate
from crdme.system import discretize
from crdme.version import __version__
