"""The lines and tables of an audit's report, cut short for a large network.

`most` is the most rows that a part of the report may have, or None for no limit.

A step of two reactants has three constants. The one *asked* for is the k_on of the particle model,
which is the reaction in continuous space. That model *achieves* another constant if the partners do
not last long. The *meshed* one is the asked one, times the mesh's true constant over the particle
model's. `error` is meshed / asked − 1. *Matched* rates scale the kernel so that this error
vanishes, and *averaged* ones do not.

A *step* is one direction of a reaction, and `step.before` lists its reactants. Its *kernel* is its
pair's rate as a function of their distance. ε is the kernel's radius, and h is the voxel's width.
"""

from crdme.discrete import matching
from crdme.discrete.discretization import Discretization
from crdme.model import description
from crdme.model.description import format_quantity
from crdme.model.resolved import ResolvedModel

_TERMS_SHOWN = 6  # of a sum that is too long to print
_MOST_RADII = 10  # that fit on one line


def first_lines(lines: list[str], most: int | None) -> list[str]:
    """Return the first `most` of some lines and one that counts the rest, if that is shorter."""
    if most is None or len(lines) <= most + 1:
        return list(lines)
    return [*lines[:most], f"… and {len(lines) - most:,} more"]


def abridged_sum(text: str, most: int | None) -> str:
    """Return a sum such as "A + B + …" with only its first few terms, if it has a great many.

    A great many is more than `most` // 2, which must be at least `_TERMS_SHOWN`. A sum with a
    negative term is never cut.
    """
    terms = text.split(" + ")
    if most is None or len(terms) <= most // 2 or " - " in text:
        return text
    return f"{' + '.join(terms[:_TERMS_SHOWN])} + {len(terms) - _TERMS_SHOWN:,} more terms"


def mesh_constants_table(
    model: ResolvedModel, constants: list[matching.MeshConstant], most: int | None
) -> list[list[str]]:
    """Return the rows of a table of what the mesh makes of each pair's constant, headings first.

    If it must be cut short, it keeps those that are furthest from what was asked for. A constant's
    `step` is an index into `model.steps`.
    """
    shown = constants
    if most is not None and len(constants) > most:
        worst = sorted(constants, key=_shortfall, reverse=True)[:most]
        shown = sorted(worst, key=lambda constant: constant.step)
    rows = [["step", "asked for", "the pair achieves", "the mesh gives", "mesh ratio", "rates"]]
    for constant in shown:
        step, ratio = model.steps[constant.step], 1 + constant.error
        # The mesh scales what the pair achieves by that ratio, which says nothing if 0 was asked.
        on_mesh = constant.achieved * ratio if constant.asked else constant.meshed
        asked, achieved, meshed = (
            description.format_with_molar(model, value, description.length_power(model, step), -1)
            for value in (constant.asked, constant.achieved, on_mesh)
        )
        how = "matched" if constant.matched else "averaged"
        rows.append([step.label, asked, achieved, meshed, f"{ratio:.3f}", how])
    if len(shown) < len(constants):
        rows.append([f"… and {len(constants) - len(shown):,} more, no further off", *[""] * 5])
    return rows


def _shortfall(constant: matching.MeshConstant) -> float:
    """Return the larger relative difference from what was asked for: the mesh's, or the pair's."""
    achieved = abs(constant.achieved / constant.asked - 1) if constant.asked else 0.0
    return max(abs(constant.error), achieved)


def mesh_lines(system: Discretization) -> list[str]:
    """Return lines on the mesh: its voxels, pieces and membranes, and the kernels' radii.

    The pieces are the domain's connected parts, given by their volumes with the largest first. Only
    the `_MOST_RADII` smallest distinct radii are listed, each over the voxel's longest side.
    """
    model = system.resolved
    shape, width = " × ".join(map(str, system.grid.shape)), format_quantity(model, system.h, 1, 0)
    volume = format_quantity(model, system.mesh.volume(), model.dim, 0)
    lines = [f"{shape} voxels of {width}; volume {volume}"]
    if len(pieces := system.mesh.pieces()) > 1:
        largest = pieces[0] / sum(pieces)
        lines.append(f"{len(pieces)} disconnected pieces; the largest holds {largest:.2%}")
    for name, cells in system.membranes.items():
        area = format_quantity(model, cells.area.sum(), model.dim - 1, 0)
        lines.append(f"membrane {name}: {len(cells.area):,} cells; area {area}")
    pairs = [step for step in model.steps if len(step.before) == 2]
    radii = sorted({step.kernel.radius for step in pairs if step.kernel and step.kernel.radius})
    if radii:
        in_voxels = (f"{radius / max(system.h):.3g}" for radius in radii[:_MOST_RADII])
        lines.append("ε/h = " + ", ".join(in_voxels))
    return lines
