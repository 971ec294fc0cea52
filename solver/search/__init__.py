"""`auto`'s local search over the set of cells that are on.

`picking` and `moves` are compiled kernels. `annealing` and `regions` run them under a falling
temperature, and `driver` runs rounds of that. The verifier checks whatever they find.
"""
