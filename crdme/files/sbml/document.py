"""This module opens an SBML file, and gives its parts by id and its formulas as trees.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands.
"""

import re
import warnings
from collections.abc import Iterator
from functools import cached_property
from textwrap import shorten

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree
from crdme.files.sbml.markup import Element, Markup
from crdme.files.sbml.mathml import LibsbmlObject, libsbml, tree_of
from crdme.model.parsing.messages import join_problems

# libsbml's errors for a package that it does not know, whether required or not. They are ignored,
# since `Markup` has already refused any required package that is not read.
_ABOUT_PACKAGES = (99107, 99108)


def _described(error: LibsbmlObject) -> str:
    """Return one of libsbml's errors as a line number and a short cause.

    Its message quotes a whole rule, and only after the reference says what broke it.
    """
    message = " ".join(re.split(r"\nReference: .*", error.getMessage())[-1].split())
    return f"line {error.getLine()}: {shorten(message or error.getShortMessage(), 300)}"


class Document:
    """This is a valid SBML file. libsbml reads its core, and `markup` the spatial package.

    `species`, `compartments`, `parameters`, `reactions` and `species_references` hold libsbml's
    objects by id. `rules`, `initial_assignments` and `rate_laws` hold trees by the id that they
    give a value to, and `functions` holds each function's argument names and body. `rules` has only
    the assignment rules. `element` is the XML element of the model, and `geometry` that of its
    spatial geometry, or None if it has none.
    """

    def __init__(self, text: str) -> None:
        self.markup = Markup(text)
        self.element = self.markup.root.child("model") or Element("model", {})
        self.geometry = self.element.child("geometry")
        self._document = libsbml().readSBMLFromString(self.markup.core)  # it owns the model
        self._check()
        self.model = model = self._document.getModel()
        self.species = _by_id(model.getListOfSpecies())
        self.compartments = _by_id(model.getListOfCompartments())
        self.parameters = _by_id(model.getListOfParameters())
        self.reactions = _by_id(model.getListOfReactions())
        self.species_references = {
            reference.getId(): reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.getId()
        }
        self.rules = {
            rule.getVariable(): tree_of(rule.getMath())
            for rule in model.getListOfRules()
            if rule.isAssignment() and rule.isSetMath()
        }
        self.initial_assignments = {
            part.getSymbol(): tree_of(part.getMath())
            for part in model.getListOfInitialAssignments()
            if part.isSetMath()
        }
        self.functions: dict[str, tuple[list[str], Tree]] = {
            part.getId(): (
                [part.getArgument(n).getName() for n in range(part.getNumArguments())],
                tree_of(part.getBody()),
            )
            for part in model.getListOfFunctionDefinitions()
            if part.getBody() is not None
        }
        self.rate_laws = {
            name: tree_of(law.getMath())
            for name, reaction in self.reactions.items()
            if (law := reaction.getKineticLaw()) is not None and law.isSetMath()
        }
        for name, species in self.species.items():
            if species.getCompartment() not in self.compartments:
                raise ModelError(
                    f"species {name!r}: its compartment {species.getCompartment()!r} is not defined"
                )

    def _check(self) -> None:
        """Refuse a file that libsbml finds errors in.

        Only errors in SBML's core count. Tools that write geometry seldom write valid SBML, so in a
        file with a geometry they only warn, unless one is fatal or is in the XML or the MathML.
        """
        codes, document = libsbml(), self._document
        errors = [
            error
            for error in map(document.getError, range(document.getNumErrors()))
            if (error.isError() or error.isFatal())
            and error.getPackage() in ("", "core")
            and error.getErrorId() not in _ABOUT_PACKAGES
        ]
        lines = [_described(error) for error in errors]
        grave_categories = (codes.LIBSBML_CAT_MATHML_CONSISTENCY, codes.LIBSBML_CAT_XML)
        if errors and (
            self.geometry is None
            or document.getModel() is None
            or any(e.isFatal() or e.getCategory() in grave_categories for e in errors)
        ):
            raise ModelError(join_problems(lines, "not valid SBML"))
        if document.getModel() is None:
            raise ModelError("holds no SBML model")
        if errors:
            warn_about_file(
                f"the file is read despite {len(lines)} errors of SBML; the first: {lines[0]}"
            )

    @cached_property
    def local_parameters(self) -> dict[str, dict[str, float | None]]:
        """Return each reaction's own parameters, with None for one that has no value."""
        by_reaction = {}
        for name in self.rate_laws:
            law = self.reactions[name].getKineticLaw()
            parameters = map(law.getParameter, range(law.getNumParameters()))
            by_reaction[name] = {
                p.getId(): p.getValue() if p.isSetValue() else None for p in parameters
            }
        return by_reaction

    @cached_property
    def overridable(self) -> dict[str, float]:
        """Return the file's values of all that a user may override, by name.

        Those are the parameters and the compartments' sizes that no assignment rule gives. A file
        with a geometry has no sizes to override. A reaction's own parameter has a name like
        "binding.k", and is listed as 0 if it has no value.
        """
        values = {name: part.getValue() for name, part in self.parameters.items()}
        for reaction, part in self.local_parameters.items():
            values |= {f"{reaction}.{name}": value or 0.0 for name, value in part.items()}
        if self.geometry is None:  # otherwise the geometry settles the compartments' sizes
            values |= {name: part.getSize() for name, part in self.compartments.items()}
        return {name: value for name, value in values.items() if name not in self.rules}

    def is_fixed(self, name: str) -> bool:
        """Tell whether reactions leave a species as it is: it is constant, boundary or by rule."""
        species = self.species[name]
        return species.getBoundaryCondition() or species.getConstant() or name in self.rules

    def compartment_of(self, species: str) -> str:
        """Return the id of a species' compartment."""
        return self.species[species].getCompartment()

    def formula(self, element: Element) -> Tree:
        """Return the tree of the <math> child of an XML element, which libsbml has not seen."""
        math = element.child("math")
        node = None
        if math:
            # The units of numbers are dropped: their prefix is declared outside this piece of text.
            text = re.sub(r"""\s\w+:units=["'][^"']*["']""", "", self.markup.source(math))
            node = libsbml().readMathMLFromString(text)
        if node is None:
            raise ModelError(f"{element.tag} {element.get('id')!r} has no readable formula")
        return tree_of(node)

    def unsupported(self) -> Iterator[str]:
        """Yield the text of an error for each rate rule and algebraic rule that has a formula."""
        for rule in self.model.getListOfRules():
            if rule.isRate() and rule.isSetMath():
                yield (
                    f"the rate rule for {rule.getVariable()!r} cannot be simulated: it does not "
                    "say which molecules react. Write its terms as reactions"
                )
            elif rule.isAlgebraic() and rule.isSetMath():
                yield "an algebraic rule cannot be simulated; write it as an assignment rule"


def _by_id(parts: LibsbmlObject) -> dict[str, LibsbmlObject]:
    """Return the members of one of libsbml's lists by id, or refuse an id that is used twice."""
    by_id: dict[str, LibsbmlObject] = {}
    for part in parts:
        if part.getId() in by_id:
            raise ModelError(f"the {part.getElementName()} {part.getId()!r} is defined twice")
        by_id[part.getId()] = part
    return by_id


def warn_about_file(message: str) -> None:
    """Warn of something in an SBML file that is read nonetheless."""
    warnings.warn(f"SBML: {message}", stacklevel=2)
