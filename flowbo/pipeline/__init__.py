"""What the user declared: nodes, parameters and the graph they form."""
