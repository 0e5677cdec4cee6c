"""A drop-in for scikit-learn's searches. It needs the extra `flowbo[sklearn]`."""

from flowbo.errors import needing

with needing("sklearn"):
    from flowbo.sklearn.search import FlowSearchCV

__all__ = ["FlowSearchCV"]
