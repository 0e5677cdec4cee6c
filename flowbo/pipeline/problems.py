"""The former home of two functions of `flowbo.errors`."""

from flowbo.errors import refuse, suggestion

__all__ = ["refuse", "suggestion"]
