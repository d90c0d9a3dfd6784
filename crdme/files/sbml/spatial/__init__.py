"""This package reads SBML's spatial package: a geometry, and species that move in it.

`axes` gives the box. `analytic`, `constructive`, `parametric` and `sampled` read the four kinds of
geometry as `layers` of solids, which `domain_types` joins. `regions` makes the model's regions and
membranes of those, and `space` gives the compartments' sizes and units. `amounts`, `movement`,
`boundaries` and `reactions` read what happens there, and `layout` hands it all to the assembler.
"""
