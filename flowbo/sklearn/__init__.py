"""A drop-in for scikit-learn's searches. It needs the extra `flowbo[sklearn]`."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ModuleNotFoundError("flowbo.sklearn needs scikit-learn. Install the extra flowbo[sklearn].", name="sklearn")

from flowbo.sklearn.search import FlowSearchCV

__all__ = ["FlowSearchCV"]
