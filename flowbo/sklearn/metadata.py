"""The former home of a class of `scoring.py`."""

from flowbo.sklearn.scoring import Metadata

__all__ = ["Metadata"]
