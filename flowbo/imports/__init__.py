"""Tables of results that were obtained elsewhere."""
