"""Results that were obtained elsewhere.

`tables.py` reads a table into rows, with `headers.py` and `cells.py`. `results.py` makes runs of those rows for
`add_results`, and `learning.py` makes hints of them, or of another study, for `learn_from`.
"""
