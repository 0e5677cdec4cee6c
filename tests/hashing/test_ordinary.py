from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("programs") / "ordinary.py"


@pytest.mark.slow
def test_ordinary_objects_and_wrappers_rerun_only_when_they_change(project):
    for seed, variant, runs in [(0, 1, 1), (1, 1, 0), (2, 2, 1)]:
        results = project.run(PROGRAM, seed, variant, PYTHONHASHSEED=str(seed))
        assert len(results) > 90
        assert {name: result for name, result in results.items() if result != [runs, True]} == {}, project.log
        assert runs or not project.log
