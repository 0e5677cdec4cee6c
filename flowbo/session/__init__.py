"""An open study's state, and what an edit of its pipeline does to that: what is set aside, and what comes back."""
