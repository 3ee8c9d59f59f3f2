"""Run NumPy code on symbols to record it; then evaluate the record, compile it, or print it as C.

Nothing here knows of filters or controllers. From the bottom up:

- `operations`, `elementwise`, `symbols`, `functions`, `tables`: NumPy's arithmetic, on symbols;
- `statements`, `rolled`, `program`: the record, with its branches, loops and arrays in memory;
- `graph`, `tracing`, `stand_ins`, `memory`, `for_symbols`: a user's function as a graph;
- `routes`: three ways to run a record; `routine` and `follow` drive them from Python.
"""
