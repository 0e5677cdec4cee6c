"""What the optimiser believes: a model of each node's outputs, joined into a network, and models of cost and failure.

Read `observations.py`, `node_models.py` and `network.py` first.
"""
