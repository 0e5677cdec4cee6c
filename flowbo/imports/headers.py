"""Matches the columns of a table of results to nodes and parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

from flowbo.errors import UsageError, suggestion
from flowbo.imports.cells import parameter_number, tidy
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.space import Space

CONSTRAINTS = "system_attrs_constraints"
_LISTED = 20
# As scikit-learn, MLflow and Ray Tune write them.
_PARAMETER = re.compile(r"(?:param_|params\.|config[/.])(.+)", re.IGNORECASE)
_RESULT = re.compile(r"(?:user_attrs_|metrics\.)(.+)", re.IGNORECASE)
_VALUE = re.compile(r"value|values?_.+", re.IGNORECASE)
_ERROR = re.compile(r"(?:(.+)[ _.])?(?:std|sem|stderr)", re.IGNORECASE)
_OPTUNAS_OWN = ("number", "value", "state", "duration")


class Headers:
    """What each column of a table stands for. It knows the names that Optuna, scikit-learn, MLflow and Ray Tune write.

    Attributes:
        meanings: By header, the parameter or the result that it stands for.
        steps: By header, the step of each column with Optuna's intermediate values.
        notes: A phrase for each column that was left out though it seems to matter.
        has_trials: Whether the table is laid out as Optuna's.
        job: The header of the column with the ids of jobs, if the table is a sheet of them.
        errors: By header, the node whose standard errors a column has, or "" if it does not say.
    """

    def __init__(self, space: Space, headers: list[Any], *, is_strict: bool, has_jobs: bool) -> None:
        """Match the headers. Unless it `is_strict`, the table may lack some of today's parameters, and have others.

        If the study `has_jobs`, a column of that name makes the table a sheet of them, which needs no parameters.

        Raises:
            UsageError: A column is ambiguous or repeated, or a parameter or every result is missing.
        """
        self._space, self._goals, self._is_strict = space, space.pipeline.goals, is_strict
        self._names = {header: tidy(str(header)) for header in headers}
        self.meanings: dict[Any, Column | Goal] = {}
        self.notes: list[str] = []
        self._shares = [space.columns[index] for simplex in space.simplices for index in simplex.indices]
        folded = [name.casefold() for name in self._names.values()]
        self._is_optuna = any(name.startswith("params_") for name in folded)
        self.has_trials = self._is_optuna or {"number", "state"} <= set(folded)
        self._score_columns = sum(name.startswith("mean_test_") for name in folded)
        self._constraint_columns = sum(name.startswith(f"{CONSTRAINTS}:") for name in folded)
        self._value_columns: list[str] = []
        self._match(self._exact)
        if self._is_optuna:
            self._match(lambda name: self._optuna_value(name) or self._optuna_parameter(name))
        # A looser name never competes with a stricter one, so a renamed column may stand beside its original.
        for rule in (self._prefixed, self._bare, self._mean_score, self._plain_value, self._constraint):
            self._match(rule, only_lacking=True)
        reported = {
            header: re.fullmatch(r"intermediate_values_(\d{1,9})", name) for header, name in self.others.items()
        }
        steps = {header: int(match[1]) for header, match in reported.items() if match}
        # Most loops count from 0.
        self.steps = {header: step + (0 in steps.values()) for header, step in steps.items()}
        self.job = next((header for header, name in self.others.items() if has_jobs and name.casefold() == "job"), None)
        self.errors = {
            header: node for header, name in self.others.items() if (node := self._error_of(name)) is not None
        }
        if headers:
            self._check_twins()
            self._check_results()
        if headers and is_strict and self.job is None:
            self._check_parameters()

    @property
    def others(self) -> dict[Any, str]:
        """By header, the tidied name of each column that has no meaning so far."""
        return {header: name for header, name in self._names.items() if header not in self.meanings}

    def has_option(self, header: Any, words: Iterable[str]) -> bool:
        """Return whether one of some words is a value of the parameter that a column stands for."""
        if not isinstance(column := self.meanings.get(header), Column):
            return False
        return any(parameter_number(self._space.axes[self._space.index[column]], word) is not None for word in words)

    @property
    def _measured(self) -> list[str]:
        """The nodes that the table has a result of."""
        return [meaning.node for meaning in self.meanings.values() if isinstance(meaning, Goal)]

    @property
    def _objectives(self) -> list[Goal]:
        return [goal for goal in self._goals if goal.sign]

    @property
    def _shown(self) -> str:
        return f"The table's columns are {list(self._names.values())[:_LISTED]}."

    def _match(self, rule: Callable[[str], Column | Goal | None], *, only_lacking: bool = False) -> None:
        """Give each column without a meaning the one that a rule finds. With `only_lacking`, no meaning is repeated."""
        taken = [None, *(self.meanings.values() if only_lacking else ())]
        self._value_columns = list(filter(_VALUE.fullmatch, self.others.values()))
        found = {header: rule(name) for header, name in self.others.items()}
        self.meanings |= {header: meaning for header, meaning in found.items() if meaning and meaning not in taken}

    def _exact(self, name: str) -> Column | Goal | None:
        known: dict[str, Column | Goal] = {node: Goal(node, node) for node in self._space.pipeline.nodes}
        known = {str(column): column for column in self._space.columns} | known
        known |= {goal.name: goal for goal in self._goals}
        alike = [meaning for text, meaning in known.items() if text.casefold() == name.casefold()]
        return known.get(name) or (alike[0] if len(alike) == 1 else None)

    def _parameters(self, name: str) -> list[Column]:
        """Return the parameters that a name may stand for, with its node or without. Case only tells two apart."""
        columns = self._space.columns
        patterns = {column: f"({re.escape(column.node)}(_|__|/|\\.))?{re.escape(column.name)}" for column in columns}
        return (
            [column for column in columns if name == str(column)]
            or [column for column in columns if re.fullmatch(patterns[column], name)]
            or [column for column in columns if re.fullmatch(patterns[column], name, re.IGNORECASE)]
            or [column for column in self._shares if column.name.rpartition(".")[2].casefold() == name.casefold()]
        )

    def _parameters_in_steps(self, name: str) -> list[Column]:
        """Return the parameters that a name may stand for, even if the step in "svc__C" is no node's name."""
        return self._parameters(name) or self._parameters(name.rpartition("__")[2])

    def _results(self, name: str) -> list[Goal]:
        """Return the goals that a name may stand for, with its node or without. Case only tells two apart."""
        if exact := [goal for goal in self._goals if name in (goal.name, goal.key)]:
            return exact
        folded = name.casefold()
        return [goal for goal in self._goals if folded in (goal.name.casefold(), (goal.key or goal.name).casefold())]

    def _prefixed(self, name: str) -> Column | Goal | None:
        if match := _PARAMETER.fullmatch(name):
            return _only(self._parameters_in_steps(match[1]))
        return _only(self._results(match[1])) if (match := _RESULT.fullmatch(name)) else None

    def _bare(self, name: str) -> Column | Goal | None:
        if self._is_optuna and name.casefold() in _OPTUNAS_OWN:
            return None
        return _only([*self._parameters(name), *self._results(name)])

    def _mean_score(self, name: str) -> Goal | None:
        """Match scikit-learn's score, which it calls `mean_test_score` or by the name of each scorer."""
        if not name.casefold().startswith("mean_test_"):
            return None
        goal = _only(self._results(name[len("mean_test_") :]) or self._results(name[len("mean_") :]))
        if goal is None and self._score_columns == 1 and not self._measured:
            goal = _only(self._objectives)
        if goal is not None and goal.sign < 0 and goal not in self.meanings.values():
            raise UsageError(
                f"In scikit-learn's column {name!r} higher is better, and this study minimises {goal.name}. Add a "
                f"column {goal.name!r} with the values as the node gives them, which is often the score negated."
            )
        return goal

    def _error_of(self, name: str) -> str | None:
        """Return the node of a column such as "yield std", "" for a bare "std", and None for any other column."""
        if (match := _ERROR.fullmatch(name)) is None:
            return None
        if match[1] is None:
            return ""
        meant = self._exact(match[1]) or _only(self._results(match[1]))
        return meant.node if isinstance(meant, Goal) else None

    def _plain_value(self, name: str) -> Goal | None:
        return None if self._measured else self._optuna_value(name)

    def _constraint(self, name: str) -> Goal | None:
        """Match one of Optuna's constraints, which it knows by a name or a position, and which is met at 0 or below."""
        prefix, _, key = name.partition(":")
        if prefix.casefold() != CONSTRAINTS or not key:
            return None
        goal = _only(self._results(key))
        bounds = [goal for goal in self._goals if goal.is_bounded and not goal.sign]
        if goal is None and key.isdecimal() and int(key) < self._constraint_columns == len(bounds):
            goal = bounds[int(key)]
        if goal is None:
            self.notes.append(f"the column {name!r} (no result of this study has that name)")
        elif goal not in self.meanings.values() and (goal.low, goal.high) != (None, 0):
            if not self._is_strict:
                return None
            raise UsageError(
                f"Optuna's column {name!r} is met at 0 or below, and that is not the bound of {goal.name}. Add a "
                f"column {goal.name!r} with the values as the node gives them."
            )
        return goal

    def _optuna_value(self, name: str) -> Goal | None:
        """Match one of Optuna's objectives, which it calls `value`, `values_0`, or by `set_metric_names`."""
        if not _VALUE.fullmatch(name):
            return None
        columns, objectives, suffix = self._value_columns, self._objectives, name.partition("_")[2]
        if (goal := _only(self._results(suffix))) is not None:
            return goal
        if not suffix or len(columns) == len(objectives) == 1:
            return objectives[0]
        if suffix.isdecimal() and len(columns) == len(objectives) > int(suffix):
            return objectives[int(suffix)]
        named = {*self.meanings.values(), *[_only(self._results(other.partition("_")[2])) for other in columns]}
        if named.issuperset(objectives):
            return None
        raise UsageError(
            f"The columns {columns} cannot be matched to the objectives {[goal.name for goal in objectives]}. "
            "Rename them to those names."
        )

    def _optuna_parameter(self, name: str) -> Column | None:
        if not name.casefold().startswith("params_"):
            return None
        own = name[len("params_") :]
        return self._one_parameter(name, own) if self._is_strict else _only(self._parameters_in_steps(own))

    def _one_parameter(self, header: str, name: str) -> Column:
        """Return the one parameter that a name stands for, or else raise UsageError about the header."""
        matches = self._parameters_in_steps(name)
        if len(matches) > 1:
            raise UsageError(
                f"The column {header!r} is ambiguous: it could be {' or '.join(map(str, matches))}. "
                "Rename it to one of those."
            )
        if not matches:
            raise UsageError(
                f"The column {header!r} is no parameter of this study. Rename it to node.parameter, or drop it."
            )
        return matches[0]

    def _check_twins(self) -> None:
        by_name = {self._names[header]: meaning for header, meaning in self.meanings.items()}
        for header, name in self._names.items():
            # pandas renames the second of two equal headers to "name.1".
            meaning = self.meanings.get(header)
            if meaning is None and name.endswith(".1"):
                meaning = by_name.get(name[:-2])
            twins = [other for other, known in self.meanings.items() if known == meaning and other != header]
            if meaning and twins:
                shown = meaning.name if isinstance(meaning, Goal) else meaning
                raise UsageError(f"The columns {twins[0]!r} and {header!r} both stand for {shown}. Remove one.")

    def _check_results(self) -> None:
        if self._measured:
            return
        wanted, names = self._goals[0].name, list(self._names.values())
        if self.meanings or suggestion(wanted, names):
            remedy = "Rename the one that holds the results."
        elif len(names) == 1:
            remedy = "Pass the file's separator to read_csv as sep=."
        else:
            remedy = "Rename one, or pass skiprows= to read_csv if the header is not the first line."
        raise UsageError(f"No column is named after a node, such as {wanted!r}. {self._shown} {remedy}")

    def _check_parameters(self) -> None:
        pipeline = self._space.pipeline
        if any(self._names[header].startswith("param_") for header in self.meanings):
            # The results depend on all that scikit-learn's search varied.
            for name in (name for name in self.others.values() if name.startswith("param_")):
                self._one_parameter(name, name.removeprefix("param_"))
        needed = {
            column
            for name in self._measured
            for column in self._space.setting_columns(name)
            if not pipeline.activations[column]
        }
        if missing := [column for column in self._space.columns if column in needed - set(self.meanings.values())]:
            for header in self.others.values():
                name = match[1] if (match := _PARAMETER.fullmatch(header)) else header
                if set(self._parameters_in_steps(name)) & set(missing):
                    self._one_parameter(header, name)
            listed = ", ".join(map(str, missing))
            raise UsageError(f"The table has no column for {listed}. Add or rename it. {self._shown}")


def _only(meanings: list[Any]) -> Any:
    """Return the one item of a list, or None if it has none or several."""
    return meanings[0] if len(meanings) == 1 else None
