"""Results that were obtained elsewhere.

`tables.py` reads a table into rows, with `headers.py` and `cells.py`. `results.py` makes runs of those rows for
`add_results`, and `corrections.py` deals with those that contradict earlier ones.
"""
