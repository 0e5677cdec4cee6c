"""Digests of code and data that are equal from one process to the next.

These digests are part of every stored key. A change to what is hashed makes users' studies rerun.
"""
