"""What the optimiser believes: a Gaussian process for each output, and models of cost and failure."""
