"""Defines the flat arrays that describe a model's environment. No run changes them.

The *environment* is all that tells one place from another: walls, regions, membranes, potentials
and reservoirs. A *solid* is a formula of unions, intersections and differences. Its terms are the
insides of *patches* (whole planes, spheres and endless cylinders), the insides of closed surfaces,
whose triangles are patches too, and the chosen pixels of images. A patch on which part of a
membrane may lie is a *sheet* of that membrane.

Solid 0 is the domain. The parts of it that lie in the regions where molecules live, start or
react come next, and then the whole regions that membranes and potentials refer to. Points are
measured from the low corner of the box, and in two dimensions they have z = ½.

A *channel* is one direction of a reaction, and its *bound* is the rate of its attempts. A membrane
takes up a volume molecule, with the reactivity κ, when a *probe* meets it: a random segment of
spread σ = √(2 D dt) that the molecule casts. Probes overreach, so the rates of an uptake and of its
reverse are divided by 1 + *lag*, which grows with the *load* κ σ / D.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattice.compile.records import IntPair, IntTriple, Record, Records

Triple = Annotated[NDArray[np.float64], (float, 3)]
Range = IntPair  # a start and an end, in some other array

PLANE, SPHERE, TUBE, TRIANGLE = range(4)  # the kinds of patch
IN_PATCH, IN_SURFACE, IN_IMAGE, AND, OR, LESS, GUARD = range(7)  # the operations of a formula


class Axis(Record):
    """Describes one axis of the box. In two dimensions the third has the size 1."""

    size: float
    periodic: bool
    absorbs: Annotated[NDArray[np.uint8], (np.uint8, 2)]  # per face, low and then high


class Patch(Record):
    """Describes a plane, a sphere, an endless cylinder (a tube) or a triangle."""

    kind: int
    at: Triple  # a point of a flat patch or of a tube's axis, or a sphere's centre
    axis: Triple  # a flat patch's unit normal, a tube's direction, and 0 for a sphere
    radius: float
    framed: bool  # it is a plane that lies on a face of the box
    period: float  # at which a framed plane recurs, if that face is periodic
    corners: Annotated[NDArray, (float, (3, 3))]  # of a triangle, anticlockwise about its normal
    surface: int  # the closed surface that a triangle is part of; -1 for other patches


class Image(Record):
    """Places an image, whose pixels are `masks[offset:]`, indexed (x, y, z) in C order."""

    origin: Triple
    pixel: Triple  # its sides
    shape: IntTriple
    offset: int


class Term(Record):
    """Is one operation of a formula, which is in postfix order.

    IN_PATCH, IN_SURFACE and IN_IMAGE push whether the point is in the one numbered `index`. AND,
    OR and LESS join the top two answers. If the point is outside the box `guards[index]`, a GUARD
    pushes False and leaves out the next `skip` terms.
    """

    operation: int
    index: int
    skip: int


class Sheet(Record):
    """Gives a patch's *window*: a simple part of it that holds all that a membrane covers.

    On a plane it is `corner` plus up to one of each of `edges`; on a tube, the band along the
    first edge; on a triangle, the half of that parallelogram next to `corner`; on a sphere, all.
    """

    patch: int
    corner: Triple
    edges: Annotated[NDArray, (float, (2, 3))]
    cumulative_area: float  # of the membrane's windows, up to and with this one


class Membrane(Record):
    """Describes a membrane as the surface of a solid."""

    solid: int
    within: int  # the solid that it is confined to, or -1
    sheets: Range
    area: float  # of its windows
    triangulated: bool  # some of its sheets are triangles


class Layer(Record):
    """Names a solid in which a species has a further energy, in kT, or another D."""

    solid: int
    energy: float
    diffusion: float  # negative if the solid does not change it


class Field(Record):
    """Describes what acts on one species.

    Its smooth potential, in kT, is ½ stiffness |r|² + gradient · r + offset, with r from the box's
    centre, plus the function in a table.
    """

    membrane: int  # where it lives, or -1
    layers: Range
    forced: bool  # a smooth potential or a drift acts on it
    stiffness: float
    gradient: Triple
    offset: float
    potential_table: int  # a row of `tables`, or -1
    drift: Triple
    drift_table: int  # the first of the rows that hold the drift's components, or -1
    fastest: float  # its largest D
    reservoir: float  # the highest of `levels`
    levels: Annotated[NDArray, (float, 6)]  # its concentration at x low, x high, y low, ...


class Rule(Record):
    """Says how a channel depends on the environment."""

    membrane: int  # -1 for a channel in the volume
    reaction_type: int
    anywhere: bool  # its products appear uniformly in their own places
    region: int  # the solid that a channel at a membrane is confined to, or -1
    named: int  # a membrane, on the surface of the first, that must hold the site; or -1
    metropolis: bool  # it is accepted by the change in the potentials
    balanced: bool  # a paired product is rejected if its probe meets the membrane again
    paired: bool  # volume products land where the reverse would take them from
    doubled: bool  # the bound allows for a species that lives on both sides of the membrane
    disc: float  # the radius within which a dissociation in a membrane tries its separation
    least_lag: float  # the lag that the bound allows for
    uptakes: Range  # those that set the lag, if it differs from place to place


class Uptake(Record):
    """Describes a channel that takes a volume molecule at a membrane, for another one's lag."""

    region: int  # the solid that it is confined to, or -1
    within: int  # the solid that its membrane is confined to, or -1
    load: float  # κ σ / D
    takes_product: bool  # of the other channel, and not its reactant
    undoes: bool  # it is the other channel's reverse


class Environment(NamedTuple):
    """Holds a model's shapes, and what its species and channels find in them."""

    dim: int
    nudge: float  # the distance from a surface at which its two sides are told apart
    axes: Records[Axis]
    patches: Records[Patch]
    tree: NDArray[np.float64]  # (node, low or high, axis): boxes round the patches; see `tree`
    members: NDArray[np.int64]  # (leaf of the tree, slot): a patch, or -1
    images: Records[Image]
    masks: NDArray[np.bool_]
    terms: Records[Term]
    guards: NDArray[np.float64]  # (guard, low or high, axis)
    formulas: NDArray[np.int64]  # where each solid's terms start, and the last one's end
    sheets: Records[Sheet]
    is_sheet: NDArray[np.bool_]  # (membrane, patch)
    membranes: Records[Membrane]
    fields: Records[Field]  # per species
    layers: Records[Layer]
    tables: NDArray[np.float64]  # (row, x, y, z): users' functions, at the nodes of a fine grid
    rules: Records[Rule]  # per channel
    uptakes: Records[Uptake]
    probes: NDArray[np.float64]  # (species, membrane): the spread σ of a probe
