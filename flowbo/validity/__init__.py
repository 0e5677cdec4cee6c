"""Decides whether a stored run still holds: by what it was seen to use, and by checks of what cannot be seen."""
