"""Other libraries as parts of a study. Each module needs the extra of its name."""
