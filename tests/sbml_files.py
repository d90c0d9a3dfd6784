"""Small SBML files, written as text so that they may be untidy."""

from pathlib import Path

import libsbml

import crdme

SPATIAL = "http://www.sbml.org/sbml/level3/version1/spatial/version1"


def tag(name, *children, **attributes):
    """In names, a leading s_ stands for the prefix of the spatial package."""
    own = "spatial:" if name.startswith("s_") else ""
    texts = (
        f" {own}{key.replace('s_', 'spatial:', key.startswith('s_'))}="
        f'"{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    name = own + name.removeprefix("s_")
    return f"<{name}{''.join(texts)}>{''.join(children)}</{name}>"


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(str(formula))).split("?>")[1]


def unit(name, *parts):
    """Each part is a kind, an exponent and a multiplier."""
    units = (tag("unit", kind=k, exponent=e, scale=0, multiplier=m) for k, e, m in parts)
    return tag("unitDefinition", tag("listOfUnits", *units), id=name)


def compartment(name="c", *children, **more):
    return tag("compartment", *children, id=name, constant=True, **more)


def species(name, amount=None, home="c", **more):
    usual = {"hasOnlySubstanceUnits": amount is not None, "boundaryCondition": False}
    more = usual | {"constant": False, "initialAmount": amount} | more
    return tag("species", id=name, compartment=home, **more)


def parameter(name, value=None, *children, **more):
    return tag("parameter", *children, id=name, value=value, constant=False, **more)


def reaction(equation, law, name="r", level=3, **more):
    """The equation is like "A A > B" or "A = B"."""
    constant = {"constant": True} if level == 3 else {}
    sides = [
        tag(
            title, *(tag("speciesReference", species=n, stoichiometry=1, **constant) for n in names)
        )
        for title, side in zip(
            ("listOfReactants", "listOfProducts"), equation.replace("=", ">").split(">")
        )
        if (names := side.split())
    ]
    law = law if str(law).startswith("<") else tag("kineticLaw", math(law))
    return tag("reaction", *sides, law, id=name, reversible="=" in equation, **more)


def rule(name, formula):
    return tag("assignmentRule", math(formula), variable=name)


def assignment(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def event(trigger, delay=None, priority=None, was=False, persistent=True, early=True, **values):
    parts = [tag("trigger", math(trigger), initialValue=was, persistent=persistent)]
    parts += [tag(n, math(x)) for n, x in (("delay", delay), ("priority", priority)) if x]
    sets = (tag("eventAssignment", math(x), variable=name) for name, x in values.items())
    return tag(
        "event", *parts, tag("listOfEventAssignments", *sets), useValuesFromTriggerTime=early
    )


_LISTS = {
    "UnitDefinitions": "<unitDefinition",
    "Compartments": "<compartment",
    "Species": "<species",
    "Parameters": "<parameter",
    "InitialAssignments": "<initialAssignment",
    "Rules": "<assignmentRule",
    "Reactions": "<reaction",
    "Events": "<event",
}


def document(*parts, level=(3, 2), root="", **attributes):
    """Sorts the parts into their lists, and writes m.xml. With no compartment, c has size 1."""
    if not any(part.startswith("<compartment") for part in parts):
        parts += (compartment(size=1),)
    lists = [
        tag(f"listOf{title}", *own)
        for title, start in _LISTS.items()
        if (own := [part for part in parts if part.startswith(start)])
    ]
    rest = [part for part in parts if not part.startswith(tuple(_LISTS.values()))]
    if any("spatial:" in part for part in parts):
        root += f' xmlns:spatial="{SPATIAL}" spatial:required="true"'
    space = libsbml.SBMLNamespaces.getSBMLNamespaceURI(*level)
    Path("m.xml").write_text(
        f'<sbml xmlns="{space}" level="{level[0]}" version="{level[1]}" {root}>'
        f"{tag('model', *lists, *rest, **attributes)}</sbml>"
    )
    return "m.xml"


def solved(path, times, h=None, **options):
    """The mean field's counts over time, by species."""
    result = crdme.mean_field(crdme.load(path, **options), times=times, h=h)
    return dict(zip(result["species"].values.tolist(), result["counts"].values[0].T))
