"""Does to random pipelines what users do, in random order, and holds every answer against an oracle.

`FLOWBO_CASES=0:1000 pytest tests/test_combinations.py` runs other seeds than the usual ones.
"""

import random
import re
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from statistics import fmean

import pytest
from drawn_pipelines import LIBRARY, Drawn, number_in
from support import cases

import flowbo
from flowbo import FlowboWarning, StageError, StorageError

CASES = cases(28)
ACTIONS = 9
SIDES = ("relay", "boost")


class User:
    """`may_repeat` is set once an output may have been deleted. `enqueued` has what must be run in the end."""

    def __init__(self, seed, path, caplog):
        self.seed, self.path, self.caplog = seed, path, caplog
        self.rng = random.Random(seed)
        self.drawn = Drawn.of(self.rng)
        self.study = self.drawn.study(path, seed)
        self.may_repeat = self.drawn.cache_limit is not None
        self.enqueued = []
        self.has_stale_import = self.was_told = False

    def near(self, value, noises=3):
        return pytest.approx(value, abs=noises * self.drawn.noise * self.drawn.noisy + 1e-9)

    def reopen(self):
        self.caplog.clear()
        self.study = self.drawn.study(self.path, self.seed)

    def tune(self):
        budget = self.study.spent + self.rng.choice([3, 12, 25]) * self.drawn.scale**2
        pending, set_aside = self.study.pending, {run.id for run in self.study._report_data().history.set_aside}
        try:
            self.study.optimize(budget, max_runs=14 * self.drawn.scale, threads=self.drawn.threads, progress=False)
        except flowbo.UsageError as error:
            assert "budget" in str(error)
        except StageError as error:
            assert self.drawn.fails and "never succeeded" in str(error)
        # Runs that an equal output brings back were paid for earlier, and may pass a smaller budget.
        assert sum(run.cost for run in self.study.runs if run.id not in set_aside) <= budget + 1e-9
        assert self.study.pending == pending

    def interrupt(self):
        self.drawn.fuse = self.rng.randint(1, 6)
        with suppress(KeyboardInterrupt):
            self.tune()
        self.drawn.fuse = -1
        self.reopen()

    def outage(self):
        before, self.drawn.is_down = len(self.study.runs), True
        try:
            self.study.optimize(max_runs=40, threads=self.drawn.threads, progress=False)
        except StageError as error:
            lost = [run for run in self.study.runs[before:] if run.error and "ConnectionError: down" in run.error]
            assert self.drawn.fails or (
                "outage" in str(error) and (self.drawn.charges or not any(run.cost for run in lost))
            )
        self.drawn.is_down = False
        self.may_repeat = True

    def compare(self):
        first, second = (self.drawn.configuration(self.rng) for _ in range(2))
        means = [self.drawn.mean(self.drawn.last, params) for params in (first, second)]
        self.tell_all()
        with suppress(ConnectionError):
            if None not in means:
                lead = self.study.compare(first, second, 2)
                assert lead.low <= lead.value == self.near(means[0] - means[1], noises=4) and lead.value <= lead.high

    def fill_in_a_sheet(self):
        """One result is mistyped, and mended in the same sheet."""
        self.was_told = True
        for _ in range(2):
            self.study.ask()
        rows, jobs = self.study.to_dataframe("jobs").to_dict("records"), self.study.pending
        for row, job in zip(rows, jobs, strict=True):
            if job.node in ("speed", self.drawn.last):
                parent = number_in(next(output for name, output in job.inputs.items() if name not in SIDES))
                number = self.drawn.formula(job.node, parent, _given(job), job.steps and job.steps[1])
                if number is not None:
                    assert self.study.add_results([row | {job.node: 82.0}]) == 1
                    assert [self.study.add_results([row | {job.node: number}]) for _ in range(2)] == [1, 0]
                    assert job not in self.study.pending

    def evaluate(self, params=None):
        params = params or self.drawn.configuration(self.rng)
        self.tell_all()
        try:
            values = self.study.evaluate(params)
        except ConnectionError:
            return
        except ValueError as error:
            assert "diverged" in str(error) and self.drawn.mean("train", params) is None
            return
        values = values if isinstance(values, dict) else {self.drawn.last: values}
        assert values == {name: self.near(self.drawn.mean(name, params)) for name in self.drawn.objectives}

    def enqueue(self):
        self.enqueued.append(self.drawn.configuration(self.rng))
        self.study.enqueue(self.enqueued[-1])

    def edit(self):
        """Now and then it undoes an earlier one."""
        name = self.rng.choice(self.drawn.names)
        self.tell_all()
        self.drawn.edits[name] ^= 1
        self.enqueued.clear()
        front = self.study.pareto
        self.reopen()
        assert not front or self.drawn.noisy or self.study.earlier[0].pareto == front

    def share(self):
        """Another study tunes the same pipeline, or one in which a node differs."""
        name, is_edited = self.rng.choice(self.drawn.names), self.rng.random() < 0.4
        self.drawn.edits[name] += 2 * is_edited
        with suppress(StageError):
            self.drawn.study(self.path, self.rng.randrange(99), "other").optimize(max_runs=8, progress=False)
        self.drawn.edits[name] -= 2 * is_edited
        self.reopen()

    def comment_and_keep(self):
        runs, front, pending = self.study.runs, self.study.pareto, self.study.pending
        self.drawn.comments[self.rng.choice(self.drawn.names)] += 1
        self.reopen()
        # With nothing to bring back, an offer would reach beyond a real edit.
        if (self.study.runs, self.study.pending) != (runs, pending) or (front and not self.study.pareto):
            self.study.keep(*re.findall(r'study\.keep\("(\w+)", "(\w+)"\)', self.caplog.text)[0])
        assert (self.study.runs, self.study.pending) == (runs, pending)
        assert self.drawn.noisy or self.study.pareto == front

    def comment(self):
        """What was built on an output that comes out the same comes back by itself."""
        self.tell_all()
        self.drawn.comments["prep"] += 1
        self.enqueued.clear()
        self.may_repeat = True
        self.reopen()
        self.tune()

    def upgrade(self):
        """It may change what a node gives, unless results were given by hand or to a cache, which no check reaches."""
        runs, front = self.study.runs, self.study.pareto
        is_harmless = self.was_told or self.drawn.has_cache or self.rng.random() < 0.5
        self.drawn.upgrades["train"] += not is_harmless
        LIBRARY.__version__ = str(int(LIBRARY.__version__) + 1)
        self.reopen()
        assert self.study.runs == runs
        with suppress(StageError):
            self.study.optimize(max_runs=0, progress=False)
        if not is_harmless:
            if not front:  # With no result to check, the old runs would rightly stay.
                self.study.discard("train")
            self.may_repeat = True
            self.enqueued.clear()
        elif not self.drawn.noisy:
            assert (self.study.runs, self.study.pareto) == (runs, front)

    def prune(self):
        self.study.prune()
        self.may_repeat = True

    def add_results(self):
        """One that is out of date is measured at once."""
        params = self.drawn.configuration(self.rng)
        values = {name: self.drawn.mean(name, params) for name in (*self.drawn.objectives, *self.drawn.bounds)}
        is_stale = not (self.drawn.noisy or self.drawn.retries) and self.rng.random() < 0.5
        if None in values.values():
            return
        values[self.drawn.last] += 5 * is_stale
        columns = {f"{name}.{key}": value for name, given in params.items() for key, value in given.items()}
        self.was_told = True
        self.study.add_results([columns | values])
        if is_stale:
            self.has_stale_import = True
            self.evaluate(params)

    def ask(self):
        self.was_told = True
        for _ in range(self.rng.randint(1, 4)):
            job = self.study.ask()
            if job is not None and self.rng.random() < 0.7:
                self.rng.choice([self.tell, self.tell, self.study.cancel, self.mistype])(job)

    def mistype(self, job):
        """Its children may be handed out before the slip is seen."""
        if job.node == "relay" or (self.drawn.objects and job.node in self.drawn.inner) or self.drawn.has_total:
            self.study.tell(job, error="dropped")
        else:
            self.study.tell(job, flowbo.Output(82.0, {"size": 0.0} if job.node == "prep" else {}))
        if self.rng.random() < 0.5 and (child := self.study.ask()):
            self.tell(child)
        self.tell(job, replace=True)

    def discard(self):
        """Discarding the measurement that outranks a stale import would rightly bring that back."""
        self.tell_all()
        if (runs := self.study.runs) and not self.has_stale_import:
            count = self.study.discard(run := self.rng.choice(runs))
            assert run not in self.study.runs and len(self.study.runs) <= len(runs) - count < len(runs)
            self.may_repeat = True
            self.enqueued.clear()

    def predict(self):
        params, runs = self.drawn.configuration(self.rng), self.study.runs
        for best in self.study.pareto[:1]:
            other, own = self.study.predict([params, best.params])
            assert other.low <= other.value <= other.high and best.std >= 0
            assert self.drawn.noisy or self.drawn.steps or own.value == self.near(best.value)
        assert self.study.runs == runs

    def tell(self, job, replace=False):
        assert job.steps is None or job.steps[0] < job.steps[1]
        if job.node == "relay":
            (folder := Path(tempfile.mkdtemp(dir=self.path)) / "out").write_text(str(job.params["score"]["c"]))
            self.study.tell(job, folder.parent, replace=replace)
            return
        parents = [output for name, output in job.inputs.items() if name not in SIDES]
        parent, step = next(iter(parents), 0.0), job.steps and job.steps[1]
        try:
            output = self.drawn.output(job.node, parent, _given(job), step)
            self.study.tell(job, output, replace=replace)
        except (ValueError, ConnectionError) as error:
            assert not isinstance(error, flowbo.FlowboError)
            self.study.tell(job, error=str(error), replace=replace)

    def tell_all(self):
        for job in self.study.pending:
            self.tell(job)

    def widen(self):
        before = self.study.runs
        self.drawn.high += 0.5
        self.reopen()
        assert self.study.runs == before

    def read(self):
        self.tell_all()
        for best in self.study.pareto[:1]:
            spent, name = self.study.spent, self.rng.choice(self.drawn.names)
            try:
                output = best.output(name)
            except StorageError:
                assert self.may_repeat
            except ConnectionError:
                pass
            except flowbo.FlowboError as error:
                assert "add_results" in str(error)
            else:
                numbers = list(map(number_in, output if isinstance(output, list) else [output]))
                wanted = self.drawn.mean(name, best.params, best.steps.get("train"))
                assert sum(numbers) / len(numbers) == self.near(wanted)
            assert self.study.spent == spent or self.drawn.charges
            if self.drawn.has_switch and best.params["train"]["mode"] == "plain":
                assert best.output("boost") is None and not {"base", "boost"} & best.params.keys()

    def use(self):
        """A member of the front is run afresh."""
        runs = self.study.runs
        for best in self.study.pareto[-1:]:
            with suppress(ConnectionError):
                outputs = best.run()
                for name in self.drawn.objectives:
                    given = outputs[name] if self.drawn.items else [outputs[name]]
                    # Both sides are draws, and the total doubles the noise of each.
                    assert fmean(output.value for output in given) == self.near(best.values[name], noises=4)
            assert not self.drawn.has_config or best.config("cfg")["a"] == best.params["prep"]["a"]
        assert self.study.runs == runs

    def check(self):
        study, drawn = self.study, self.drawn
        runs, front, saved = study.runs, study.pareto, flowbo.load(self.study.path)
        unkept = study._report_data().history.unkept
        assert study.spent == saved.spent == pytest.approx(sum(run.cost for run in (*runs, *unkept)))
        assert (saved.runs, saved.pareto) == (runs, front)
        for best in front:
            step = best.steps.get("train")
            assert best.values == {name: self.near(drawn.mean(name, best.params, step)) for name in drawn.objectives}
            assert drawn.is_within_bounds(best.params)
            assert best.params["prep"].get("rows", 1) == 1
        paid = [run for run in runs if run.cost and run.status == "ok"]
        looking = {id for decision in study.decisions if decision.kind == "noise" for id in decision.runs}
        for run in (run for run in paid if isinstance(run.value, float)):
            steps = [run.step] if run.step else range(1, (drawn.steps or 1) + 1)
            assert any(run.value == self.near(drawn.direct(run.node, run.params, step)) for step in steps)
        if not self.may_repeat and not drawn.noisy:
            work = [
                (run.node, repr(run.params), run.step, self.steps_taken(run)) for run in paid if run.id not in looking
            ]
            assert len(set(work)) == len(work)

    def steps_taken(self, run):
        """A child's runs on two steps of one training have the same parameters. A `Run` does not name its parents."""
        records = self.study._report_data().history.by_id
        return tuple(records[parent].call.step for parent in records[run.id].call.parents.values())

    def finish(self):
        self.tell_all()
        # Plans that were open go first.
        for _ in range(4 + 3 * len(self.enqueued)):
            with suppress(StageError):
                self.study.optimize(max_runs=8 * self.drawn.scale**2, progress=False)
            if not (waiting := [params for params in self.enqueued if not self.is_settled(params)]):
                break
        assert not waiting

    def is_settled(self, params):
        is_hopeless = self.drawn.mean("train", params) is None or not self.drawn.is_within_bounds(params)
        data = self.study._report_data()  # What came from the shared cache is not among the runs.
        runs = [run for run in map(data.run, data.history.records) if _agrees(run.params, params)]
        is_done = {run.node for run in runs} >= set(self.drawn.objectives)
        return is_hopeless or is_done or any(run.status != "ok" for run in runs)


def _given(job):
    return job.params.get(job.node, {}) | {"boost": job.inputs.get("boost")}


def _agrees(own, params):
    return all(value == params.get(name, {}).get(key, value) for name in own for key, value in own[name].items())


@pytest.mark.parametrize("seed", CASES)
def test_every_answer_is_what_a_direct_call_gives(seed, tmp_path, caplog):
    warnings.simplefilter("ignore", FlowboWarning)
    user = User(seed, tmp_path, caplog)
    print(user.drawn)
    actions = [user.tune, user.tune, user.interrupt, user.evaluate, user.enqueue, user.edit, user.comment_and_keep]
    actions += [user.prune, user.add_results, user.ask, user.ask, user.widen, user.read, user.reopen, user.discard]
    actions += [user.comment, user.upgrade, user.upgrade, user.outage, user.compare, user.fill_in_a_sheet]
    actions += [user.share] * 3 * user.drawn.has_cache
    for action in [*user.rng.choices(actions, k=ACTIONS), user.finish, user.read, user.predict, user.use]:
        print(action.__name__)
        action()
        user.check()
