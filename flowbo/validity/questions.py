"""The words of a trace: the questions that a run put to its surroundings, and their answers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal[
    "file",  # The content of the file at a path, or that a folder or nothing is there.
    "module",  # The content of a module's file when this process imported it.
    "listing",  # The names that match a pattern.
    "reach",  # The files that native code may have opened: the names that match a pattern, with each one's content.
    "nearby",  # As "reach", for the files that matched at first. Files that come later do not count.
    "variable",  # The value of an environment variable.
    "worker variable",  # The same on a worker of a cluster, where it differs from this process's.
    "library",  # The `__version__` of an imported library.
    "package",  # The installed version of a distribution.
    "program",  # The content of a program on the PATH.
    "omitted",  # What a node's fingerprint leaves out, such as the order of a dict or a key that a command ignores.
    "handed",  # A note that the node reads a file which an earlier stage writes. It has no answer.
    "base",  # A note of the fingerprint of the code that the trace belongs to.
]
ABOUT_PATHS = ("file", "module", "listing", "reach", "nearby", "handed")
# A digest, None for "absent", or a digest for each of several names.
Value: TypeAlias = str | dict[str, str] | None


class Question(NamedTuple):
    kind: Kind
    subject: str


# Questions, each with whether its answer is firm.
Asked: TypeAlias = dict[Question, bool]


class Answer(NamedTuple):
    """When an answer that `is_firm` changes, the node's runs are set aside. When another does, they are checked."""

    value: Value
    is_firm: bool


@dataclass
class Evidence:
    """What one run was seen to do. A path stays relative if the stage gave it so.

    Attributes:
        asked: Its questions, each with whether the answer is firm.
        answers: The answers that only the run's own process could give.
        opened: The files that Python code opened to read.
        written: The files and folders that it wrote. One that is also in `asked` was looked at first.
        altered: The files that changed after it had opened them, though it was not seen to write them.
        writable: The files that it opened to read and write, and left unchanged.
        alone: The absolute paths of the written files that no run beside it wrote.
        stale: The changed files whose old content its process may have kept in memory.
        signs: Its signs of chance, as `Dice.signs` gives them.
        printed: The end of what its program printed.
    """

    asked: Asked = field(default_factory=dict)
    answers: dict[Question, Value] = field(default_factory=dict)
    opened: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    altered: set[str] = field(default_factory=set)
    writable: set[str] = field(default_factory=set)
    alone: set[str] = field(default_factory=set)
    stale: list[str] = field(default_factory=list)
    signs: dict[str, str] = field(default_factory=dict)
    printed: str = ""

    def add(self, questions: Asked) -> None:
        """Add questions. One that is firm stays so."""
        for question, is_firm in questions.items():
            self.asked[question] = is_firm or self.asked.get(question, False)
