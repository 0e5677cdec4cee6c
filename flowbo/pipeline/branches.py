"""The former home of `configs/branches.py`."""

from flowbo.pipeline.configs.branches import branch, with_value

__all__ = ["branch", "with_value"]
