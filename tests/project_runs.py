"""What a drawn project's owner runs, each time in a new process."""

import os
import runpy
import sys


def _script(folder, environment):
    os.chdir(folder)
    os.environ.update(environment)
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    return runpy.run_path(str(folder / "tune.py"), run_name="tune")


def tune(folder, environment, settings, budget, workers):
    study = _script(folder, environment)["build"](**settings)
    last_id = max((id for decision in study.decisions for id in decision.runs), default=0)
    best = study.optimize(budget, workers=workers, progress=False)
    runs = {run.id: run.node for run in study.runs}
    return {"value": best.value, "params": best.params, "unchecked": best.unchecked, "runs": runs, "last_id": last_id}


def by_hand(folder, environment, params):
    return _script(folder, environment)["by_hand"](params)
