"""Defines `Model`, which validates a user's tables and keeps their resolved form.

The resolved form, a `ResolvedModel`, has every quantity as a plain number in the model's units and
every rate solved. A `Scope` holds the units, parameters and names that are needed to get there. Its
`style` is "declared" if the model has [units], and otherwise says whether all numbers are "bare" or
all carry "units"; it is "open" until that is known. A table is a dict with the keys of a model
file. An `__init__` that is marked `signature_only` is never run: it declares the arguments, and
`_build` makes the model from them.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

from pydantic import PrivateAttr, ValidationError

from crdme.errors import ModelError, shown, unknown
from crdme.model.description import describe_model
from crdme.model.parsing.base import Quantity, Table, as_list, signature_only
from crdme.model.parsing.messages import explain
from crdme.model.parsing.scope import Scope
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.contents import Contents
from crdme.model.schema.domains import ShapePart, dimension
from crdme.model.schema.events import Event
from crdme.model.schema.membranes import Membrane
from crdme.model.schema.observables import Observable
from crdme.model.schema.options import Run, Units
from crdme.model.schema.reactions import Reaction
from crdme.model.schema.species import Species
from crdme.model.timeline import MAX_CHANGES, timeline_of

MAX_SPECIES = 10_000
MAX_REACTIONS = 100_000

Reloader = Callable[[dict[str, Quantity]], "Model"]
"""Reads an imported model's file again, with new values for some of the file's parameters."""


class Model(Contents):
    """Describe a domain, its species and their reactions.

    The arguments are the keys of a model file. Any quantity is a number, text with a unit such
    as "10 nm", a pint quantity, or the name of a parameter. A model is frozen.

    Parameters
    ----------
    domain : shape or dict
        Where the molecules are: a `Box`, a `Ball` or any other shape, in 2D or 3D.
    species : list of Species, or dict
        The kinds of molecule, or a table of their keys by name.
    reactions : list of Reaction or dict, optional
        By default there are none.
    units : dict, optional
        The `length` and `time` units of bare numbers and of results. Without it, either all
        numbers are bare, or all carry units and results are in nm and s.
    parameters : dict, optional
        Named quantities, which sweeps, events and `with_parameters` can change.
    regions : dict of shapes, optional
        Named parts of the domain.
    membranes : dict of Membrane or dict, optional
        Named surfaces.
    events : list of Event or dict, optional
        Changes at given times.
    observables : dict, optional
        Named sums of counts, each like "A + 2 B" or {"sum": "A + 2 B", "region": "head"}.
    run : dict, optional
        Defaults for the arguments of `simulate`, such as `t_end` and `h`.

    Raises
    ------
    ModelError
        If anything is wrong. The message lists every key at fault.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.Model(
    ...     crdme.Box([100, 100, 100]),
    ...     [crdme.Species("A", diffusion=1e6, initial=50)],
    ...     [crdme.Reaction("A -> 0", rate="k")],
    ...     parameters={"k": 2},
    ... )
    >>> model.reactions[0].rate
    'k'
    """

    documented = ("with_parameters",)  # the methods that `help` shows
    _resolved: ResolvedModel = PrivateAttr()
    _reloader: Reloader | None = PrivateAttr(None)

    @signature_only
    def __init__(
        self,
        domain: ShapePart | Table,
        species: Iterable[Species | Table] | Mapping[str, Table],
        reactions: Iterable[Reaction | Table] = (),
        *,
        units: Units | Mapping[str, str] | None = None,
        parameters: Mapping[str, Quantity] = {},
        regions: Mapping[str, ShapePart | Table] = {},
        membranes: Mapping[str, Membrane | Table] = {},
        events: Iterable[Event | Table] = (),
        observables: Mapping[str, str | Table | Observable] = {},
        run: Run | Table | None = None,
    ) -> None: ...

    @classmethod
    def _build(cls, data: Table) -> Self:
        """Build a model from its tables, give its cautions as warnings, or raise ModelError.

        The tables are validated twice: with no scope, which keeps them as written for the user to
        read, and with one, which turns them into numbers for the resolved form. A caution is a
        sentence about what the model's author may not have meant, and the timeline is what the
        events do, in order.
        """
        data = _as_lists({key: _as_dicts(value) for key, value in data.items()})
        scope = _scope_of(data)
        try:
            if scope.style == "open":  # the commoner style is the model's, and the other an error
                with contextlib.suppress(ValidationError):  # this pass only counts the two styles
                    cls.model_validate(data, context=scope)
                with_units = scope.style_counts["units"] > scope.style_counts["bare"]
                scope = replace(scope, style="units" if with_units else "bare")
            in_numbers = cls.model_validate(data, context=scope)
            model = cls.model_validate(data)
        except ValidationError as error:
            raise ModelError(explain(error, cls, data)) from None
        model._resolved = resolved = ResolvedModel(in_numbers, scope)  # noqa: SLF001
        resolved.timeline = timeline_of(resolved, model)
        for caution in resolved.cautions:
            warnings.warn(caution, stacklevel=3)
        return model

    def with_parameters(self, /, **values: Quantity) -> "Model":
        """Return a copy in which some named parameters have other values.

        Parameters
        ----------
        **values : quantity
            The new values. A bare number is in the model's units.

        Returns
        -------
        Model
            The copy. This model is unchanged.

        Raises
        ------
        ModelError
            If a parameter is unknown, or its new value does not suit the keys that use it.

        Examples
        --------
        >>> import crdme
        >>> species = [crdme.Species("A", diffusion="k")]
        >>> model = crdme.Model(crdme.Box([1, 1]), species, parameters={"k": 2})
        >>> model.with_parameters(k=5).parameters
        {'k': 5}
        """
        # Only a model that was imported from another format has a reloader.
        if self._reloader:
            return self._reloader(values)
        for name in values.keys() - self.parameters.keys():
            raise ModelError(unknown("parameter", name, self.parameters))
        model = self.model_copy(update={"parameters": self.parameters | values})
        # Warn if a bare number replaces a value that was written in a unit other than the model's.
        for name in values:
            resolved_of(model).scope.warn_if_bare(name, self.parameters[name])
        return model

    def __eq__(self, other: object) -> bool:
        """Compare the tables as they were written."""
        return isinstance(other, Model) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        """Hash the species and the reactions."""
        return hash((self.species, self.reactions))

    def __str__(self) -> str:
        """Return a summary of the model, with its constants in its own units."""
        return describe_model(self._resolved).text()

    def __format__(self, spec: str) -> str:
        """Return the summary. With the format "all" it lists every species and reaction."""
        if spec == "all":
            return describe_model(self._resolved, None).text()
        return format(str(self), spec)

    def _repr_html_(self) -> str:
        """Return a picture and the summary, for a notebook."""
        from crdme.model.sketch import sketch_of  # it loads matplotlib

        return sketch_of(self._resolved).html() + describe_model(self._resolved).html()


def resolved_of(model: object) -> ResolvedModel:
    """Return a model's resolved form, and refuse anything that is not a Model."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {shown(model)}; crdme.load reads one from a file")
    return model._resolved  # noqa: SLF001


def with_reloader(model: Model, reloader: Reloader) -> Model:
    """Make `with_parameters` call `reloader` with the new values, and return the model.

    An imported model needs this, since its file's parameters are not among its own.
    """
    model._reloader = reloader  # noqa: SLF001
    return model


def _as_dict(value: object) -> object:
    """Return any mapping as a dict, and anything else as it is."""
    return dict(value) if isinstance(value, Mapping) else value


def _as_dicts(argument: object) -> object:
    """Return an argument of `Model` with a dict for it and for each entry, if they are mappings."""
    if not isinstance(argument, Mapping):
        return argument
    return {name: _as_dict(entry) for name, entry in argument.items()}


def _as_lists(data: Table) -> Table:
    """Return the tables with species, reactions and events as lists, within their limits.

    A table of species by name becomes a list of tables that each have a "name". Mappings in the
    lists become dicts. What cannot be made a list is left for validation to refuse. `data` is not
    changed.
    """
    data = dict(data)
    if isinstance(table := data.get("species"), dict):
        for name, entry in table.items():
            if not isinstance(entry, dict):
                raise ModelError(f"species.{name}: must be a table, like {{ diffusion = 1 }}")
        data["species"] = [entry | {"name": name} for name, entry in table.items()]
    limits = {"species": MAX_SPECIES, "reactions": MAX_REACTIONS, "events": MAX_CHANGES}
    for key, limit in limits.items():
        if key in data:
            data[key] = as_list(data[key])
            if isinstance(items := data[key], list):
                if len(items) > limit:
                    raise ModelError(f"{key}: there are {len(items):,}; the limit is {limit:,}")
                data[key] = [_as_dict(item) for item in items]
    return data


def _scope_of(data: Table) -> Scope:
    """Gather the units, the dimension and the names from tables that are not yet validated.

    Whatever is malformed is skipped here, since validation reports it.

    With no [units], the scope's style is left "open": it accepts both bare numbers and quantities
    with units, and counts each kind, so that `Model._build` can choose the commoner.
    """

    def table(key: str, kind: type) -> Any:
        """Return a top-level entry, or an empty one if it is not of this kind."""
        return data[key] if isinstance(data.get(key), kind) else kind()

    def of_each_species(key: str) -> list[str | None]:
        """Return the text that each species has under a key, or None where that is not text."""
        items = table("species", list)
        values = [i.get(key) if isinstance(i, dict) else getattr(i, key, None) for i in items]
        return [value if isinstance(value, str) else None for value in values]

    names, membranes = of_each_species("name"), of_each_species("membrane")
    scope = Scope(
        parameters=table("parameters", dict),
        dim=dimension(data.get("domain")),
        species=dict.fromkeys(name for name in names if name is not None),
        regions=[str(name) for name in table("regions", dict)],
        membranes=[str(name) for name in table("membranes", dict)],
        membrane_by_species={name: m for name, m in zip(names, membranes) if name and m},
    )
    if data.get("units") is not None:
        scope.style = "declared"
        with contextlib.suppress(ValidationError):
            units = Units.model_validate(data["units"])
            scope.length, scope.time = units.length, units.time
    return scope
