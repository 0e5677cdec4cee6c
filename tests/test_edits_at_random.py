"""Changes drawn projects at random, tunes each in a new process, and holds the best against running it by hand.

`FLOWBO_CASES=0:500 pytest tests/test_edits_at_random.py` runs other seeds than the usual ones.
"""

import multiprocessing
import random
import shutil
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest
from drawn_projects import Project
from project_runs import by_hand, tune
from support import cases

CASES = cases(12)
CHANGES = 5
# Each process is new to the project and to flowbo's state, and only spared the time that torch takes to import.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["flowbo.study.live", "flowbo.search.driver", "flowbo.search.reference.baselines"])


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, PROCESSES) as pool:
        return pool.submit(function, *arguments).result()


class Owner:
    """Each change returns the most calls of each stage that it may cost, or None if it may cost anything."""

    def __init__(self, seed, top):
        self.rng = rng = random.Random(seed)
        self.project, self.budget = Project(rng, top), 14
        self.settings = {"path": "runs/first", "seed": seed, "strategy": rng.choice(["random", "random", "pkgfn"])}
        self.settings |= {"cache": str(top / "cache")} if rng.random() < 0.3 else {}
        self.workers = 2 if rng.random() < 0.12 else 1
        self.kept = None

    def tune(self):
        """Returns the calls that were neither new runs of the search nor asked for: checks and repeats."""
        project, log = self.project, self.project.top / "calls.log"
        project.write()
        log.write_text("")
        found = in_new_process(tune, project.folder, project.environment, self.settings, self.budget, self.workers)
        calls = Counter(log.read_text().split())
        copy = shutil.copytree(project.folder, project.top / "by-hand", ignore=shutil.ignore_patterns("runs"))
        assert found["value"] == in_new_process(by_hand, copy, project.environment, found["params"])
        shutil.rmtree(copy)
        assert not found["unchecked"]
        new = Counter(node for id, node in found["runs"].items() if id > found["last_id"])
        self.before, self.runs = getattr(self, "runs", {}), found["runs"]
        return calls - new

    def change_a_number(self):
        use = self.rng.choice(self.project.uses)
        use.number = self.rng.choice([number for number in range(4) if number != use.number])

    def change_two_things(self):
        self.change_a_number()
        self.rng.choice([self.change_a_number, self.change_what_may_matter, self.add_a_print])()

    def change_what_may_matter(self):
        self.rng.choice(self.project.uses).harmless += 1
        self.project.unused_key += self.rng.random() < 0.3
        return dict.fromkeys((stage.name for stage in self.project.stages), 1)

    def change_what_cannot_matter(self):
        project = self.project
        project.job += 1
        project.comments += 1
        for name in ("report.html", "tune.log", "plot.png"):
            (project.folder / name).write_text(str(self.rng.random()))
        for file in self.rng.sample(sorted(project.folder.glob("*.*")), 2):
            file.touch()
        return {}

    def move(self):
        self.project.move()
        return {}

    def add_a_print(self):
        first, *later = self.project.stages
        first.prints += 1
        self.kept = {stage.name for stage in later}
        return {first.name: 3} | dict.fromkeys(self.kept, 1) if later else None

    def spend_more(self):
        self.budget += 7

    def start_another_study(self):
        self.settings["path"] += "-again"


@pytest.mark.parametrize("seed", CASES)
def test_the_best_is_what_running_it_by_hand_gives_and_a_harmless_change_costs_at_most_a_check(seed, tmp_path):
    owner = Owner(seed, tmp_path)
    print([(stage.is_command, [use.kind for use in stage.uses]) for stage in owner.project.stages], owner.settings)
    assert not owner.tune()
    changes = [owner.change_a_number] * 4 + [owner.change_what_may_matter, owner.change_what_cannot_matter] * 2
    changes += [owner.change_two_things, owner.move, owner.add_a_print, owner.spend_more, owner.start_another_study]
    for change in owner.rng.choices(changes, k=CHANGES):
        print(change.__name__)
        owner.kept = None
        allowed = change()
        extra = owner.tune()
        if allowed is not None:
            assert extra <= Counter(allowed)
            lost = {node for id, node in owner.before.items() if id not in owner.runs}
            assert not (lost if owner.kept is None else lost & owner.kept)
    assert not owner.tune()
