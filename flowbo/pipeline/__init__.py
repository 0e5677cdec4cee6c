"""What the user declared: nodes, parameters and the graph they form.

Users write with `nodes.py`, `parameters.py`, `mixtures.py` and `returns.py`. `wiring.py` checks what they wrote and
makes the `Pipeline` of `graph.py`, with `declarations.py`, `arguments.py`, `config_wiring.py` and `result_names.py`.
`space/` lays that pipeline's parameters out as arrays for the search, and `configs/` reads and edits config objects.
"""
