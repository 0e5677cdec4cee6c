"""Benchmarks, run with `python -m flowbo.benchmarks`. Nothing here is public API."""
