"""This module reads model files: TOML, SBML, BioNetGen's .net, or TOML that names one of those.

A network is the species and reactions of an SBML or .net file. Its host is a TOML file that names
it, in a table under one of `TABLE_NAMES`, and gives it a space. A `Table` is a dict parsed from
TOML. Overrides are the user's new values for a file's parameters. `resolved_of(model)` is a model's
resolved form, whose `scope` holds its units and named parameters.

A *layout* says where a network's species live, and `assemble` builds the model from it. A network's
file `has_geometry` if it is SBML with a spatial geometry of its own. `with_reloader` returns the
model, and has it call the given source when it is asked for other values of parameters.
`refusals()` turns a `Refusal`, which the packages `lattice` and `ssa` raise, into a ModelError.
"""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from crdme.errors import ModelError, refusals, shown, unknown
from crdme.files.bionetgen.blocks import looks_like_net
from crdme.files.bionetgen.network import NetFile
from crdme.files.networks import arguments
from crdme.files.networks.assembly import Layout, assemble
from crdme.files.networks.hosted import HostedLayout
from crdme.files.networks.network import NetworkFile
from crdme.files.networks.options import TABLE_NAMES, NetworkOptions, take_options
from crdme.files.networks.tables import LARGEST, Table
from crdme.files.networks.well_mixed import WellMixedLayout
from crdme.model.model import Model, resolved_of, with_reloader
from crdme.model.parsing.base import build
from crdme.readers.access import PathLike, read_text, resolve_path
from crdme.runs.results.files import is_result

# What word processors and web pages put in place of a quote, a space or a minus sign. Characters
# of no width are deleted.
_TYPESET = str.maketrans("“”„‘’\u00a0\u202f\u2009−", '"""\'\'   -', "\u200b\ufeff")


def load(
    path: PathLike,
    *,
    parameters: Mapping[str, object] | None = None,
    volume: object = None,
    scale: object = None,
) -> Model:
    """Read a model from a TOML file, an SBML file, or a BioNetGen ``.net`` file.

    An SBML file with no geometry, and any ``.net`` file, gives one well-mixed voxel. A TOML file
    gives either of them a space by naming it under ``[network]``.

    Parameters
    ----------
    path : str or path
        The file. Its format is told from its contents. The files that it names are sought
        beside it.
    parameters : mapping, optional
        New values for the file's named parameters. Those of a TOML file are numbers or
        quantities such as ``"10 nm"``. Those of an SBML or ``.net`` file are bare numbers in that
        file's units.
    volume : str or pint.Quantity, optional
        A volume such as ``"1 fL"``, in which a well-mixed SBML file's concentrations are kept. By
        default it is that of the file's compartments.
    scale : float, default 1
        A factor on the molecules of an SBML or ``.net`` file. Sources are multiplied by it and
        pair rates divided, so the mean field keeps its course.

    Returns
    -------
    Model
        The model, fully checked.

    Raises
    ------
    ModelError
        If the file cannot be read, or holds something that cannot be simulated. The message
        names the file and every cause.

    Examples
    --------
    >>> import pathlib, tempfile, crdme
    >>> text = '''
    ... parameters = { D = "1 um^2/s" }
    ... domain = { shape = "ball", radius = "1 um" }
    ... species.A = { diffusion = "D", initial = 100 }
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cell.toml")
    ...     _ = path.write_text(text)
    ...     model = crdme.load(path, parameters={"D": "5 um^2/s"})
    >>> model.parameters
    {'D': '5 um^2/s'}
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a model file, not {shown(path)}")
    if is_result(path):
        raise ModelError(f"{path} is a result, not a model; crdme plot and export read those")
    source = _Source(read_text(path), Path(path).absolute(), {}, volume, scale)
    try:
        return source(parameters or {})
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


@dataclass(frozen=True)
class _Source:
    """This is the text of a model file, with the arguments of `load`. Calling it gives the Model.

    An imported network's parameters are worked into its rates, so its model keeps this in order
    to take other values of them, as a sweep does, even once the files have changed or gone.
    """

    text: str
    path: Path
    parameters: dict[str, object]
    volume: object
    scale: object
    network_text: str | None = None  # of the file that [network] names, once it has been read

    def __call__(self, values: Mapping[str, object]) -> Model:
        """Build the model, with these values on top of the parameters given so far."""
        source = replace(self, parameters=self.parameters | dict(values))
        if _is_sbml(self.text) or _is_net(self.text, self.path):
            file = _network_file(self.text, self.path, None)
            return with_reloader(_import_network(source, file, source.parameters), source)

        tables = _parse_toml(self.text)
        _resolve_paths(tables, self.path.parent)
        # New values for the TOML file's own parameters go into its table, and `replaced` keeps the
        # old ones. Any other name can only be a parameter of a network that the file names.
        declared = tables["parameters"] if isinstance(tables.get("parameters"), dict) else {}
        replaced = {name: declared[name] for name in declared if name in source.parameters}
        declared.update({name: source.parameters[name] for name in replaced})
        others = {name: x for name, x in source.parameters.items() if name not in replaced}
        if any(name in tables for name in TABLE_NAMES):
            model = _host_network(source, tables, others)
        elif others:
            raise ModelError(unknown("parameter", next(iter(others)), declared))
        elif self.volume is not None or self.scale is not None:
            key = "scale" if self.volume is None else "volume"
            raise ModelError(f"{key}: is for an SBML file or a .net; in this one, use parameters")
        else:
            model = build(Model, tables)
        for name, old_value in replaced.items():  # warn where a bare number replaces "10 nm", say
            resolved_of(model).scope.warn_if_bare(name, old_value)
        return model


def _is_sbml(text: str) -> bool:
    """Tell whether a text starts as XML does. The SBML reader then checks that it is SBML."""
    return text.lstrip().startswith("<")


def _is_net(text: str, path: Path) -> bool:
    """Tell whether a file is BioNetGen's, by its name or by its first statement.

    A .bngl file counts too, so that it is BioNetGen's reader that judges it.
    """
    return path.suffix.lower() in (".net", ".bngl") or looks_like_net(text)


def _network_file(text: str, path: Path, seconds_per_time_unit: float | None) -> NetworkFile:
    """Parse a network in either format. Only a .net file needs to be told its unit of time.

    With None for that unit, a .net file's times are taken as seconds.
    """
    if _is_sbml(text):
        from crdme.files.sbml.file import SbmlFile

        if seconds_per_time_unit is not None:
            raise ModelError("has its own unit of time; time_unit is for a .net file")
        return SbmlFile(text)
    if not _is_net(text, path):
        raise ModelError("is neither SBML nor a .net file")
    return NetFile(text, seconds_per_time_unit or 1.0)


def _host_network(source: _Source, tables: Table, overrides: Mapping[str, object]) -> Model:
    """Build the model of a TOML file that names a network.

    `tables` are the TOML file's, from which the [network] table is removed. `overrides` are for the
    parameters of the network's file.
    """
    options = take_options(tables)
    path = Path(resolve_path(source.path.parent, options.file))
    try:
        text = source.network_text or read_text(path)
    except ModelError as error:
        raise ModelError(f"{options.table_name}: {error}") from None
    try:
        file = _network_file(text, path, options.seconds_per_time_unit)
    except ModelError as error:
        raise ModelError(f"{options.table_name}: {options.file}: {error}") from None
    model = _import_network(source, file, overrides, (tables, options))
    return with_reloader(model, replace(source, network_text=text))


def _import_network(
    source: _Source,
    file: NetworkFile,
    overrides: Mapping[str, object],
    host: tuple[Table, NetworkOptions] | None = None,
) -> Model:
    """Build the model of a network: in its host's space, in its own geometry, or in one voxel.

    `host` holds the host's tables and the options of its [network] table. It is None if the
    network's file is loaded by itself.
    """
    volume, scale = arguments.checked_volume(source.volume), arguments.checked_scale(source.scale)
    values = arguments.checked_overrides(file, overrides)
    if volume and (host or file.has_geometry):
        raise ModelError("volume: is for a well-mixed file, and this has a geometry; use scale")
    layout: Layout
    try:
        with refusals():
            if host:
                layout = HostedLayout(file, values, scale, *host)
            elif file.has_geometry:
                from crdme.files.sbml.spatial.layout import SpatialLayout

                layout = SpatialLayout(file, values, scale)
            else:
                layout = WellMixedLayout(file, values, volume, scale)
            model = assemble(layout)
    except RecursionError:
        raise ModelError("a formula is nested too deeply") from None
    except ArithmeticError:
        raise ModelError("its units, sizes or dimensions are out of any usable range") from None
    # A sweep checks its names against the scope's parameters, so the file's are added there. One
    # that only a formula gives is NaN in the file; it gets 0, as only its name is needed.
    known = {name: x if abs(x) < LARGEST else 0.0 for name, x in file.parameters.items()}
    scope = resolved_of(model).scope
    scope.parameters = known | values | scope.parameters
    return model


def _parse_toml(text: str) -> Table:
    """Return a TOML file's tables, or raise an error that quotes the line at fault.

    A text that does not parse is tried once more, with plain quotes, spaces and minus signs in
    place of typeset ones.
    """
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text := text.translate(_TYPESET))
    except RecursionError:
        raise ModelError("its tables or lists are nested too deeply") from None
    except ValueError as error:
        message = f"not valid TOML: {error}"
        if found := re.search(r"\(at line (\d+), column \d+\)$", message):
            line = text.split("\n")[int(found[1]) - 1].strip()
            message += f"\n  {line[:200]}"
            if re.search(r"=\s*[-\d.e]+\s+[^\s,}#\]]", line):  # such as: radius = 10 nm
                message += '\n  A quantity with a unit goes in quotes: "10 nm"'
            elif "\\" in line:
                message += "\n  Write a path with / or in single quotes"
        raise ModelError(message) from None


def _resolve_paths(tables: Table, folder: Path) -> None:
    """Make the paths of shapes and densities start from the model file's folder, in place.

    The path of the network's file is left as it is, for `_host_network` to resolve.
    """
    with_files = [*_shapes(tables)]
    for start in _starts(tables):
        density = start.get("density")
        if isinstance(density, dict):
            with_files.append(density)
        elif isinstance(density, str) and Path(density).suffix:  # else it is a word: "boltzmann"
            start["density"] = resolve_path(folder, density)
    for table in with_files:
        if isinstance(table.get("file"), str):
            table["file"] = resolve_path(folder, table["file"])


def _shapes(tables: Table) -> Iterator[Table]:
    """Yield the table of the domain, of each region, and of all their parts.

    A combined shape, such as a union, lists its parts under the key `of`.
    """
    waiting = _tables_in([tables.get("domain")]) + _tables_in(tables.get("regions"))
    while waiting:
        yield (shape := waiting.pop())
        waiting += _tables_in(shape.get("of"))


def _starts(tables: Table) -> Iterator[Table]:
    """Yield each table that puts molecules in.

    Those are under `initial` of a species or of a [[network.species]] entry, and under `add` of an
    event.
    """
    species = _tables_in(tables.get("species"))
    for network in _tables_in([tables.get(name) for name in TABLE_NAMES]):
        species += _tables_in(network.get("species"))
    amounts = [entry.get("initial") for entry in species]
    for event in _tables_in(tables.get("events")):
        if isinstance(event.get("add"), dict):
            amounts += event["add"].values()
    for amount in amounts:
        yield from _tables_in(amount if isinstance(amount, list) else [amount])


def _tables_in(holder: object) -> list[Table]:
    """Return the tables among the items of a list or the values of a table; else none."""
    items = list(holder.values()) if isinstance(holder, dict) else holder
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
