"""What a study keeps on disk: the journal of runs, and the stages' outputs."""
