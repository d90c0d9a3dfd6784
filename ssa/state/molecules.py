"""Add, remove and locate molecules, whichever way they are stored.

Molecules are stored in one of two ways: by their coordinates, in *cell lists*; or by *occupancy*,
as entries that each name a *node*, the sampler's number for one of the species' cells. Names such
as OCCUPANCY are constants at compile time, which say whether the model uses that feature. `s` is
the state of the run. `m` is a molecule's *address*, its index in `s.molecules`. A *ghost* is an
entry left behind by a molecule that has reacted.

A cell is one connected *piece* of a voxel, which walls may divide. A *landing* is a cell as `add`
takes it: a voxel and a piece. With occupancy the node stands in for the piece, and the voxel is not
read. A *place* is a cell as one integer. The cells of a species are sorted into *levels*, groups
that share bounds on their rates, and a *kind* is a species at one level.

On a mesh that is not `cut`, no wall divides a voxel, so every piece is 0. A species' `space` is the
domain or the region to which it is confined. Points are in units of a voxel. A *track* follows one
molecule through a run.
"""

from lattice.compile.jit import inline
from lattice.mesh.geometry import Point, Voxel, flatten, locate, unflatten
from ssa.state.cell_lists import store as by_coordinates
from ssa.state.layout import MAX_PIECES, OCCUPANCY, PIECE_BITS, TRACKS, State
from ssa.state.occupancy import store as by_node


@inline
def cell_of(s: State, species: int, m: int) -> tuple[Voxel, int]:
    """Return the voxel of a molecule, and the piece of that voxel.

    The piece is the true one with occupancy too, and not a node.
    """
    if OCCUPANCY:
        return by_node.cell_at(s, species, by_node.node_of(s, m))
    return by_coordinates.voxel_of(s, m), s.filings[m].piece if s.geometry.cut else 0


@inline
def piece_for(s: State, species: int, voxel: Voxel, piece: int) -> int:
    """Return the second member of a cell's landing: its piece, or with occupancy its node."""
    return by_node.node_at(s, species, voxel, piece) if OCCUPANCY else piece


@inline
def landing_at(s: State, species: int, point: Point) -> tuple[Voxel, int]:
    """Return the landing at a point. Its piece is -1 if the species cannot be there."""
    voxel, piece = locate(s.geometry, s.tables.species[species].space, point)
    return voxel, piece_for(s, species, voxel, piece)


@inline
def add(s: State, species: int, voxel: Voxel, piece: int) -> int:
    """Add an untracked molecule at a landing.

    Returns its address, or -1 if it took over a ghost's entry, whose address is not known.
    """
    if OCCUPANCY:
        m = by_node.add(s, species, piece)
    else:
        m = by_coordinates.add(s, species, voxel, piece)
    if TRACKS:  # noqa: SIM102
        if m >= 0:
            s.tracks[m].number = -1  # it is not followed
    return m


@inline
def remove(s: State, species: int, m: int) -> None:
    """Remove a molecule. The last one of its kind may take the freed address.

    With occupancy, `m` may also be a negative code that stands for any one molecule at a node.
    """
    if OCCUPANCY:
        by_node.remove(s, species, m)
    else:
        by_coordinates.remove(s, m)


@inline
def place_of(s: State, species: int, m: int) -> int:
    """Return a molecule's place: with occupancy its node, else its voxel and piece in one.

    That one integer is flat voxel × MAX_PIECES + piece, and MAX_PIECES is 2 ** PIECE_BITS.
    """
    if OCCUPANCY:
        return by_node.node_of(s, m)
    voxel, piece = cell_of(s, species, m)
    return MAX_PIECES * flatten(s.geometry, voxel) + piece


@inline
def cell_for(s: State, place: int) -> tuple[Voxel, int]:
    """Return the landing at a place."""
    if OCCUPANCY:
        return (0, 0, 0), place
    return unflatten(s.geometry, place >> PIECE_BITS), place & (MAX_PIECES - 1)
