"""The former home of some functions of `text.py`."""

from flowbo.report.text import digits_apart, digits_within, parameter_name

__all__ = ["digits_apart", "digits_within", "parameter_name"]
