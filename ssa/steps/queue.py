"""Thinning's events by occupancy, decoded some way ahead of their turn.

A hop is a chain of loads: row, entry, alias table, counts. Done one by one, each would wait for the
stores of the last. So a queue of them is decoded first, where the chains overlap, and then each is
carried out if its molecule is still where it was. If not, it is decoded again from its draw.
"""

from typing import Any

from numba import int64, uint64

from lattice.compile.jit import inline, inner, never_inline, prefetch
from ssa.random.streams import peek, scaled, step, stirred
from ssa.state.layout import BY_OFFSET, HOP, LISTED, LISTED_SINGLE, TRACKS, State
from ssa.state.occupancy.layout import GHOST, QUEUE, RARE, SPARE
from ssa.state.occupancy.store import held_at
from ssa.steps.dispatch import act
from ssa.steps.occupancy.hops import draw_move
from ssa.steps.occupancy.listed import is_idle
from ssa.steps.occupancy.partners import draw_offset, node_beyond
from ssa.steps.picking import row_at


@inner
def _draw(s: State) -> None:
    """Pick each event's row and molecule."""
    never_inline()
    rows, guide, kinds, rng, queue = s.rows, s.picker.guide, s.kinds, s.rng, s.occupancy.queue
    molecules, a, b, c, counter = s.molecules, rng[0], rng[1], rng[2], rng[3]
    for n in range(QUEUE):
        drawn, a, b, c, counter = step(a, b, c, counter)
        index, item = row_at(rows, guide, drawn), queue[uint64(n)]
        row, spun = rows[index], stirred(drawn)
        kind, rank = kinds[uint64(row.kind)], scaled(spun, row.picks)
        held = -int64(rank < kind.count)
        item.drawn, item.row, item.kind = spun, index, row.kind
        item.address = address = kind.base + (rank & held)
        item.move = held & -int64(row.action == HOP)
        item.slots[0] = spun * uint64(row.picks) >> uint64(32)
        prefetch(molecules, address)
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter


@inner
def _decode(s: State) -> None:
    """Find each hop's move. A species that is not counted is sent to the spare words of `held`."""
    never_inline()
    queue, marks, held, molecules = (
        s.occupancy.queue,
        s.occupancy.marks,
        s.occupancy.held,
        s.molecules,
    )
    moves, profiles = s.graph.moves, s.graph.profiles
    for n in range(QUEUE):
        item = queue[uint64(n)]
        entry, mark = molecules[uint64(item.address)], marks[uint64(item.kind)]
        move = draw_move(moves, entry.profile, uint64(item.slots[0]) << uint64(32))
        move, node, mask = (
            move & item.move | RARE & ~item.move,
            int64(entry.node),
            mark.mask | SPARE - 2,
        )
        old, new = mark.start + (node & mask), mark.start + (node + (move >> 4) & mask)
        item.node, item.move, item.slots[0], item.slots[1] = node, move, old, new
        prefetch(held, old)
        prefetch(held, new)
        prefetch(profiles, mark.profiles + node + (move >> 4))


@inline
def _change_level(s: State, item: Any, word: int) -> bool:
    """A hop into another level, unless it passes a bound. Its molecule is where it was."""
    old, held = s.kinds[uint64(item.kind)], s.occupancy.held
    index = uint64(item.kind - old.level + (item.move & 15) - 1)
    new, mark, target = s.kinds[index], s.occupancy.marks[index], item.node + (item.move >> 4)
    room = min(new.cap, new.room - s.tables.margin)
    if (new.count >= room) | (held[uint64(item.slots[1])] >= mark.depth):
        return False
    held[uint64(item.slots[0])] = word - (mark.mask & 1)
    held[uint64(item.slots[1])] += mark.mask & 1
    m, last, address = uint64(item.address), old.base + old.count - 1, new.base + new.count
    entry = s.molecules[uint64(address)]
    entry.node, entry.profile = target, s.graph.profiles[uint64(mark.profiles + target)]
    s.molecules[m] = s.molecules[uint64(last)]
    if TRACKS:
        s.tracks[address] = s.tracks[m]
        s.tracks[m] = s.tracks[last]
    old.count, new.count = old.count - 1, new.count + 1
    return True


@inline
def _is_fruitless(s: State, item: Any) -> bool:
    """Most tries at a reaction can be seen to fail by their draw alone."""
    row, kind = s.rows[uint64(item.row)], s.kinds[uint64(item.kind)]
    rank, rest = scaled(item.drawn, row.picks), item.drawn * uint64(row.picks)
    if rank >= kind.count:
        return False
    node = int64(s.molecules[uint64(kind.base + rank)].node)
    if row.action == BY_OFFSET:
        offset, drawn_rank = draw_offset(s, row, rest)
        return drawn_rank >= held_at(s, row.sought, max(node_beyond(s, node, offset), 0))
    if LISTED:
        return row.action >= LISTED_SINGLE and is_idle(s, row, node, rest)
    return False


@inner
def _just_act(s: State, row: int, drawn: Any) -> None:
    never_inline()
    act(s, row, drawn)


@inner
def _act(s: State, item: Any) -> bool:
    """True if the queue may go on."""
    never_inline()
    if not _is_fruitless(s, item):
        _just_act(s, int64(item.row), item.drawn)
    return not (s.runs[0].stale | s.runs[0].full)


@inner
def _carry_out(s: State, first: int, end: int) -> int:
    """Returns where in the queue it has stopped."""
    never_inline()
    queue, marks, held, molecules = (
        s.occupancy.queue,
        s.occupancy.marks,
        s.occupancy.held,
        s.molecules,
    )
    kinds, profiles, hops = s.kinds, s.graph.profiles, 0
    while first < end:
        item, first = queue[uint64(first)], first + 1
        kind, mark = kinds[uint64(item.kind)], marks[uint64(item.kind)]
        entry, move = molecules[uint64(item.address)], int64(item.move)
        old, new = uint64(item.slots[0]), uint64(item.slots[1])
        word = int64(held[old])
        gone = (kind.base + kind.count - 1 - item.address) >> 63
        changed = int64(entry.node ^ item.node) | gone | word & -GHOST
        if (changed | move & 15 | (mark.depth - held[new] - (move != 0)) >> 63) == 0:
            target = item.node + (move >> 4)
            held[old] = word - (mark.mask & 1)
            held[new] += mark.mask & 1
            entry.node, entry.profile = target, profiles[uint64(mark.profiles + target)]
            hops += move != 0
        elif (changed == 0) & (uint64((move & 15) - 1) < RARE - 1) and _change_level(s, item, word):
            hops += 1
        elif not _act(s, item):
            break
    s.runs[0].hops += hops
    return first


@inline
def _migrate(s: State, kind_index: int, m: int, move: int) -> bool:
    old, held = s.kinds[uint64(kind_index)], s.occupancy.held
    index = uint64(kind_index - old.level + (move & 15) - 1)
    new, mark, node = s.kinds[index], s.occupancy.marks[index], int64(s.molecules[uint64(m)].node)
    target, one = node + (move >> 4), mark.mask & 1
    here, there = uint64(mark.start + (node & mark.mask)), uint64(mark.start + (target & mark.mask))
    room = min(new.cap, new.room - s.tables.margin)
    if (new.count >= room) | (held[there] >= mark.depth) | (held[here] >= GHOST):
        return False
    held[here] -= one
    held[there] += one
    last, address = old.base + old.count - 1, new.base + new.count
    entry = s.molecules[uint64(address)]
    entry.node, entry.profile = target, s.graph.profiles[uint64(mark.profiles + target)]
    s.molecules[uint64(m)] = s.molecules[uint64(last)]
    if TRACKS:
        s.tracks[address] = s.tracks[m]
        s.tracks[m] = s.tracks[last]
    old.count, new.count = old.count - 1, new.count + 1
    return True


@inner
def _settle(s: State, index: int, spun: Any, move: int) -> bool:
    never_inline()
    row = s.rows[uint64(index)]
    kind = s.kinds[uint64(row.kind)]
    rank, rest = scaled(spun, row.picks), spun * uint64(row.picks)
    if rank >= kind.count:
        mark = s.occupancy.marks[uint64(row.kind)]
        mark.misses += 1
        return row.channel < 0 and mark.misses < 64 + 3 * len(s.rows)
    if row.action == HOP:
        moved = uint64((move & 15) - 1) < RARE - 1 and _migrate(s, row.kind, kind.base + rank, move)
        s.runs[0].hops += moved
        return moved
    node = int64(s.molecules[uint64(kind.base + rank)].node)
    if row.action == BY_OFFSET:
        offset, drawn_rank = draw_offset(s, row, rest)
        return drawn_rank >= held_at(s, row.sought, max(node_beyond(s, node, offset), 0))
    if LISTED:
        return row.action >= LISTED_SINGLE and is_idle(s, row, node, rest)
    return False


@inner
def burst(s: State, most: int) -> tuple[int, Any, int]:
    never_inline()
    rows, guide, rng, held = s.rows, s.picker.guide, s.rng, s.occupancy.held
    kinds, marks, molecules = s.kinds, s.occupancy.marks, s.molecules
    moves, profiles = s.graph.moves, s.graph.profiles
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    end, drawn, hops, left = counter + uint64(most), uint64(0), 0, -1
    following = row_at(rows, guide, peek(a, b, counter))
    while counter != end:
        drawn, a, b, c, counter = step(a, b, c, counter)
        index, following = following, row_at(rows, guide, peek(a, b, counter))
        row, spun, move = rows[index], stirred(drawn), 0
        kind, mark = kinds[uint64(row.kind)], marks[uint64(row.kind)]
        rank, rest = scaled(spun, row.picks), spun * uint64(row.picks)
        if row.action == HOP and rank < kind.count:
            entry = molecules[uint64(kind.base + rank)]
            move, node = draw_move(moves, entry.profile, rest), int64(entry.node)
            mask, one, target = mark.mask | SPARE - 2, mark.mask & 1, node + (move >> 4)
            old, new = uint64(mark.start + (node & mask)), uint64(mark.start + (target & mask))
            word, moved = int64(held[old]), int64(move != 0)
            if (move & 15 | word & -GHOST) == 0 and held[new] + moved <= mark.depth:
                held[old] = word - one
                held[new] += one
                entry.node, entry.profile = target, profiles[uint64(mark.profiles + target)]
                hops += moved
                continue
        if not _settle(s, int64(index), spun, move):
            left = int64(index)
            break
    done = int64(counter - rng[3])
    rng[0], rng[1], rng[2], rng[3] = a, b, c, counter
    s.runs[0].hops += hops
    return done, drawn, left


@inline
def work_through(s: State, limit: int) -> None:
    """The batch, until the weights must change, or the queue is empty with `limit` reached."""
    run, batch = s.runs[0], s.picker.batches[0]
    while len(s.occupancy.queue) == 0 and batch.left > 0 and run.work < limit and not (run.stale or run.full):
        done, drawn, row = burst(s, min(batch.left, limit - run.work))
        batch.left -= done
        run.work += done
        if row >= 0:
            _just_act(s, row, stirred(drawn))
    while len(s.occupancy.queue) and batch.left > 0 and (batch.queued > 0 or run.work < limit) and not (run.stale or run.full):
        if batch.queued == 0:
            _draw(s)
            _decode(s)
            batch.queued, run.work = QUEUE, run.work + QUEUE
        first = QUEUE - batch.queued
        done = _carry_out(s, first, min(first + batch.left, QUEUE)) - first
        batch.left, batch.queued = batch.left - done, batch.queued - done
