"""The former home of a class of `parameters.py`."""

from flowbo.pipeline.parameters import StepRange as Steps

__all__ = ["Steps"]
