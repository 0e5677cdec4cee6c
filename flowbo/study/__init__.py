"""What users hold: a live `Study` and a saved one, with their opening, their winner and their predictions."""
