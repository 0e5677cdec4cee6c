"""The former home of a function of `results.py`."""

from flowbo.imports.results import add_results

__all__ = ["add_results"]
