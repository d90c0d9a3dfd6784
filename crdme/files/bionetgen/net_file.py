"""This module reads the entries of a .net file: parameters, species, reactions and groups.

BioNetGen writes such a file. A group is its word for an observable, a weighted sum of species. In a
species' name, such as @PM::L(r!1)@EC.R(l!1), a leading @PM is the species' compartment, and an @EC
after a molecule is that molecule's. A $ marks a fixed species, which reactions do not change.
"""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from crdme.errors import ModelError, shown
from crdme.files.bionetgen.blocks import Line, split_blocks
from crdme.files.networks.network import NetworkSpecies
from crdme.model.model import MAX_REACTIONS, MAX_SPECIES

# The forms of the lines of each block. Most may start with their number, the index.
_INDEX = r"(?:(?P<index>\d{1,9}) )?"
_NAME = r"(?P<name>[A-Za-z_]\w*)"
_DEFINITION = re.compile(
    rf"{_INDEX}{_NAME}(?:\((?P<arguments>[\w, ]*)\))?(?: ?= ?| )(?P<formula>.+)", re.ASCII
)
_SPECIES = re.compile(rf"{_INDEX}(?P<name>[$@{{A-Za-z_][!-~]*) (?P<formula>.+)", re.ASCII)
_INDICES = r"\d{1,9}(?:, ?\d{1,9})*"
_REACTION = re.compile(
    rf"(?P<index>\d{{1,9}}) (?P<reactants>{_INDICES}) (?P<products>{_INDICES}) (?P<formula>.+)",
    re.ASCII,
)
_GROUP = re.compile(rf"{_INDEX}{_NAME}(?: (?P<terms>.+))?", re.ASCII)
_GROUP_TERM = re.compile(r"(?:(?P<weight>\d{1,9}(?:\.\d+)?)\*)?(?P<index>\d{1,9})", re.ASCII)
_COMPARTMENT = re.compile(rf"{_INDEX}{_NAME} (?P<dimension>[23]) .+", re.ASCII)
_UNIT_CONVERSION = re.compile(r"unit_conversion=(\S+)")


class NetReaction(NamedTuple):
    """This is one line of the block of reactions, with species named by their ids."""

    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rate: str  # the formula of k in its propensity, which is k n_A n_B, or k n (n − 1) for A + A
    # The formula of a factor from compartment sizes, which is already in `rate`. BioNetGen writes
    # it in the line's comment. It is empty if there is none.
    unit_conversion: str


class NetContents:
    """This holds a .net file's entries, with their formulas still as text.

    Species number n has the id "Sn" and reaction number n the id "Rn", as in BioNetGen's own
    output.
    """

    def __init__(self, text: str) -> None:
        blocks = split_blocks(text)
        _check_blocks(blocks)
        self.parameters = _definitions(blocks.get("parameters", []))
        self.functions = _definitions(blocks.get("functions", []))
        for name in self.parameters.keys() & self.functions.keys():
            raise ModelError(f"{name!r} is both a parameter and a function")

        self.species: dict[str, NetworkSpecies] = {}
        self.amounts: dict[str, str] = {}  # the formula of each species' initial count
        for line, entry, species in _numbered(blocks["species"], _SPECIES, "S", "1 A(b) 100"):
            if entry["name"].count("(") != entry["name"].count(")"):
                raise line.error("a species' name cannot hold a space")
            self.species[species] = _species(entry["name"])
            self.amounts[species] = entry["formula"]

        self.reactions: dict[str, NetReaction] = {}
        for line, entry, reaction in _numbered(blocks["reactions"], _REACTION, "R", "1 1,2 3 k"):
            conversion = _UNIT_CONVERSION.search(line.comment)
            self.reactions[reaction] = NetReaction(
                self._side(line, entry["reactants"]),
                self._side(line, entry["products"]),
                entry["formula"],
                conversion[1] if conversion else "",
            )

        self.groups: dict[str, dict[str, float]] = {}  # the weights of each group's species
        for line in blocks.get("groups", []):
            entry = _parse(line, _GROUP, "1 Bound 3,2*4")
            if entry["name"] in self.groups:
                raise line.error("that group is defined twice")
            self.groups[entry["name"]] = self._weights(line, entry["terms"] or "")
        self.dimensions = self._dimensions(blocks.get("compartments", []))

    def _species_id(self, line: Line, index: str) -> str:
        """Return the id of the species that a line refers to by number."""
        if (species := f"S{int(index)}") not in self.species:
            raise line.error(f"there is no species {int(index)}")
        return species

    def _side(self, line: Line, indices: str) -> tuple[str, ...]:
        """Return the species' ids for one side of a reaction, given as numbers such as "1,2".

        The number 0 stands for nothing.
        """
        return tuple(self._species_id(line, index) for index in indices.split(",") if int(index))

    def _weights(self, line: Line, terms: str) -> dict[str, float]:
        """Return a group's weights by species' id. In "3,2*4", species 4 counts twice."""
        weights: dict[str, float] = {}
        for text in terms.split(",") if terms else ():
            if not (term := _GROUP_TERM.fullmatch(text.strip())):
                raise line.error(f"cannot read the term {shown(text)}; write it like 4 or 2*4")
            species = self._species_id(line, term["index"])
            weights[species] = weights.get(species, 0.0) + float(term["weight"] or 1)
        return weights

    def _dimensions(self, lines: list[Line]) -> dict[str, float]:
        """Return each compartment's dimension, or NaN where the file does not show it.

        Few files have a block of compartments. But only a species on a surface can reach into
        another compartment, as @PM::L(r!1)@EC.R(l!1) does, and that other is a volume. A
        surface has the dimension 2 and a volume 3. `lines` are the block's, and have the last word.
        Species with no compartment are listed under "".
        """
        dimensions = {species.compartment: math.nan for species in self.species.values()}
        for species in self.species.values():
            for other in set(re.findall(r"@(\w+)", species.display_name)) - {species.compartment}:
                dimensions[species.compartment], dimensions[other] = 2, 3
        for line in lines:
            entry = _parse(line, _COMPARTMENT, "PM 2 0.4 EC")
            dimensions[entry["name"]] = int(entry["dimension"])
        return dimensions

    def observables(self) -> dict[str, dict[str, float]]:
        """Return each group's weights by species, under the name that the group has in results.

        A group that is named like a species' id gains underscores until its name is free, with a
        warning.
        """
        observables = {}
        for name, weights in self.groups.items():
            new_name = name
            while new_name in self.species or (new_name != name and new_name in self.groups):
                new_name += "_"
            if new_name != name:
                warnings.warn(
                    f"the group {name} is named {new_name} in results, since {name} is the id of "
                    f"the species {shown(self.species[name].display_name)}",
                    stacklevel=2,
                )
            observables[new_name] = weights
        return observables


def _check_blocks(blocks: dict[str, list[Line]]) -> None:
    """Refuse a file that is not an expanded network, or that is too large."""
    if "reactions" not in blocks and blocks.keys() & {"reaction rules", "reaction_rules"}:
        raise ModelError(
            "holds BioNetGen rules, and no network. Expand them with BioNetGen's action "
            "generate_network(), and load the .net file that it writes"
        )
    for name, limit in ("species", MAX_SPECIES), ("reactions", MAX_REACTIONS):
        if name not in blocks:
            raise ModelError(f'has no block "begin {name}", which a .net file needs')
        if len(blocks[name]) > limit:
            raise ModelError(f"has {len(blocks[name]):,} {name}; the limit is {limit:,}")


def _parse(line: Line, pattern: re.Pattern[str], example: str) -> re.Match[str]:
    """Return the match of a line with its block's pattern, or refuse it and show a good example."""
    if not (entry := pattern.fullmatch(line.text)):
        raise line.error(f'cannot be read; in this block a line is like "{example}"')
    return entry


def _numbered(
    lines: list[Line], pattern: re.Pattern[str], letter: str, example: str
) -> Iterator[tuple[Line, re.Match[str], str]]:
    """Yield each line with its match of the pattern and its id, such as "S3" for the letter "S".

    The id's number is the index that the line starts with, or else its position in the block.
    """
    uses: Counter[int] = Counter()
    for position, line in enumerate(lines, 1):
        entry = _parse(line, pattern, example)
        index = int(entry["index"] or position)
        uses[index] += 1
        if not index or uses[index] > 1:
            raise line.error("each line of a block needs a number of its own, from 1")
        yield line, entry, f"{letter}{index}"


def _definitions(lines: list[Line]) -> dict[str, str]:
    """Return the formulas of a block of parameters or functions, by name.

    Functions with arguments are skipped: BioNetGen has put their values into the rates.
    """
    formulas: dict[str, str] = {}
    for line in lines:
        entry = _parse(line, _DEFINITION, "1 k_on 0.5")
        if entry["name"] in formulas:
            raise line.error(f"{entry['name']} is defined twice")
        if not entry["arguments"]:
            formulas[entry["name"]] = entry["formula"]
    return formulas


def _species(name: str) -> NetworkSpecies:
    """Read a species' compartment, and the $ that fixes it, from a name such as @CP::$Sink().

    With no compartment in front, a species is in the one that all its molecules name.
    """
    if prefix := re.match(r"\$?@(\w+):", name):
        compartment = prefix[1]
    else:
        suffixes = set(re.findall(r"@(\w+)", name))
        if len(suffixes) > 1:
            raise ModelError(f"the species {shown(name)} needs its compartment first, as in @PM::")
        compartment = suffixes.pop() if suffixes else ""
    return NetworkSpecies(compartment, name, fixed="$" in name)
