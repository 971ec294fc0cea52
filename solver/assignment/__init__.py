"""Traffic assignment: which cell carries which demand, for a given set of cells that are on.

`evaluate`, `verify`, repair and the search all build on it. It only proposes, and the verifier
recomputes whatever it finds. `records` and `workspace` hold the data, `costs`, `changes` and
`balancing` are compiled kernels, and `state` drives them from Python.
"""
