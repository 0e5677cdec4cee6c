"""Shows what a study did. Everything here reads records only."""
