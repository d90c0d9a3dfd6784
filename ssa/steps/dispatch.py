"""Try one event of a row that has been picked, for the samplers that carry out hops.

The cells of a species are sorted into *levels*, groups that share bounds on their rates, and a
*kind* is a species at one level. A *row* is one action, such as a hop or a reaction, for one kind.
A try picks a *rank* among the kind's molecules, below a bound on their count, and is a *miss* if
none has it. The molecule's index in `s.molecules` is the kind's `base` + its rank. `s` is the state
of the run.

Molecules are stored in one of two ways: by their coordinates, in *cell lists*; or by *occupancy*,
as entries that each name a *node*, the sampler's number for one of the species' cells. A *ghost* is
an entry left behind by a molecule that has reacted. Names such as OCCUPANCY are constants at
compile time, which say whether the model uses that feature. LISTED is for reactions whose events
are listed node by node.

These are the actions. HOP is any hop with occupancy; with cell lists it is a plain hop along the
row's `axis`, and ROUGH_HOP is one in any direction, from a cut cell or beside a contact partner.
Those two have the lowest numbers, 0 and 1. A *cut cell* is a piece of a voxel that a wall divides,
and *contact partners* react on touching and cannot overlap. SOURCE and SINGLE are reactions of no
reactant and of one. One molecule of a pair seeks the other by PAIR in cell lists. With occupancy it
draws a point from the kernel (BY_POINT), or an offset between whole voxels (BY_OFFSET). The three
LISTED actions draw an event from a list. A row's `channel` is its reaction, and `picks` is the
number of values that a try picks among: the bound on the count, or twice that for a hop among cell
lists.
"""

from numba import uint64

from lattice.compile.jit import inline
from ssa.random.streams import Bits, scaled
from ssa.state import layout
from ssa.state.layout import LISTED, OCCUPANCY, Row, State
from ssa.state.occupancy.store import is_ghost
from ssa.steps.cell_lists import bounds, hops, partners
from ssa.steps.occupancy import bounds as node_bounds
from ssa.steps.occupancy import hops as node_hops
from ssa.steps.occupancy import listed
from ssa.steps.occupancy import partners as node_partners
from ssa.steps.reactions import react_alone


@inline
def _by_coordinates(s: State, row: Row, pick: int) -> None:
    """Try a row on the molecule that `pick` chooses, among cell lists.

    For a reaction, `pick` is the rank. For either kind of hop it is twice the rank, plus one bit.
    A plain hop goes upward if that bit is 1: direction 2a is down the axis a, and 2a + 1 is up it.
    A rough hop ignores the bit, and draws its own direction by thinning from the row's `unit_rate`,
    the bound on the rate per molecule.
    """
    # The shift is 1 for the two kinds of hop, and 0 for a reaction.
    kind, rank = s.kinds[uint64(row.kind)], pick >> (row.action <= layout.ROUGH_HOP)
    if rank >= kind.count:
        bounds.miss(s)
    elif row.action == layout.PAIR:
        partners.seek(s, row, kind.base + rank)
    elif row.action == layout.HOP:
        hops.hop(s, kind.base + rank, kind, 2 * row.axis + (pick & 1))
    elif row.action == layout.ROUGH_HOP:
        hops.rough_hop(s, kind.base + rank, kind, row.unit_rate)
    else:
        react_alone(s, row.channel, kind.base + rank)


@inline
def _by_node(s: State, row: Row, rank: int, rest: Bits) -> None:
    """Try a row on the entry with this rank, in the store by occupancy.

    `rest` is the uniform bits that picking the rank has left of the draw. A ghost that is picked is
    deleted, and nothing else happens. A first-order reaction that is `in_place` always
    succeeds, so no point within the cell is drawn for it. Its products stay in the reactant's cell,
    unless the reaction has *destinations*. Those are weighted cells from which each product's cell
    is drawn, no matter where the reactant was.
    """
    kind = s.kinds[uint64(row.kind)]
    m = kind.base + rank
    if LISTED:  # noqa: SIM102
        if row.action == layout.LISTED_SOURCE:  # it has no reactant, so the rank does not matter
            listed.try_source(s, row)
            return
    if rank >= kind.count:
        node_bounds.miss(s, row.kind, 1)  # count one miss; after many the bound is tightened
    elif is_ghost(s, row.kind, m):
        return
    elif row.action == layout.HOP:
        node_hops.hop(s, kind.species, m, rest)
    elif row.action == layout.BY_OFFSET:
        node_partners.seek_by_offset(s, row, m, rest)
    elif row.action == layout.BY_POINT:
        node_partners.seek_by_point(s, row, m, rest)
    elif row.action == layout.SINGLE:
        if s.tables.channels[uint64(row.channel)].in_place:
            # The -1 says that there is no second reactant.
            node_partners.react_in_place(s, row.channel, m, -1)
        else:
            react_alone(s, row.channel, m)
    elif LISTED:  # only LISTED_SINGLE and LISTED_PAIR are left
        listed.try_reaction(s, row, m, rest)


@inline
def try_event(s: State, index: int, drawn: Bits) -> None:
    """Try one event of the row `index`. `drawn` is 64 uniform bits, which pick the molecule.

    The try adds to the run's `work`, a count of effort that decides when the sampler pauses, and
    when it next plans its search for partners.
    """
    row = s.rows[uint64(index)]
    s.runs[0].work += 6  # about what this path costs, in hops
    if row.action == layout.SOURCE:
        react_alone(s, row.channel, -1)  # it has no reactant
    elif OCCUPANCY:  # the high word of drawn × picks is the rank, and the low word is uniform again
        _by_node(s, row, scaled(drawn, row.picks), drawn * uint64(row.picks))
    else:
        _by_coordinates(s, row, scaled(drawn, row.picks))
