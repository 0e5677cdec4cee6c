"""The former home of a function of `flowbo.errors`."""

from flowbo.errors import needing

__all__ = ["needing"]
