"""What a study knows of its runs: records, trainings, results and hints. Nothing here reads or writes a disk."""
