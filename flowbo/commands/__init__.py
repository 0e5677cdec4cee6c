"""Programs as stages: declaring and linking them, and running each in a private view of its project."""
