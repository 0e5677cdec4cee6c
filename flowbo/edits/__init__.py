"""What an edit to the pipeline does to a stored study: what it sets aside, the warning, and the way back."""
