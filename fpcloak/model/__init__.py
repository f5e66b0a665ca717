"""What is to be computed: the case, and its medium as both solvers see it. Start at ``case``.

The files here are the tables of a case file, and how they are read, changed and compared.
``terms`` lists the terms of the equation, and ``routes`` chooses how a case is solved.

- ``fields``: a diffusivity, drift or potential, from a number, a formula or a function.
- ``maps``: the same from measured values.
- ``geometry``: shapes and regions.
- ``cloaks``: every cloak.
- ``general``: all of those together, as zones, edges and corners.
- ``answers``: what the solvers give back.
"""
