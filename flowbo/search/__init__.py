"""Chooses what to run next. A strategy sees records and returns a plan: it touches no disk and runs no stage.

Read `driver.py` first. It has the course of a decision.
"""
