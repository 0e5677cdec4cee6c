"""The former home of `space/rules.py`."""

from flowbo.pipeline.space.rules import Rule

__all__ = ["Rule"]
