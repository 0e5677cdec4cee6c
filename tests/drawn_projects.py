"""Small projects as real files, drawn at random, with the changes that their owners might make."""

import json
import shutil
import sys
from dataclasses import dataclass, field
from textwrap import dedent, indent

HEAD = """
import ctypes, functools, glob, importlib, json, multiprocessing, os, subprocess, sys
from pathlib import Path
from flowbo import Study, command, node

sys.path.append(os.environ["SITE"])
KEY = os.environ["SERVICE_API_KEY"]

def note(name):
    with open(os.environ["CALLS"], "a") as log:
        log.write(name + "\\n")
    return bool(KEY and os.environ["SLURM_JOB_ID"])

def read_natively(name):
    libc, text = ctypes.CDLL(None), ctypes.create_string_buffer(16)
    libc.read(file := libc.open(name.encode(), 0), text, 15), libc.close(file)
    return int(text.value)

def read_in_child(name):
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    (child := context.Process(target=lambda: answers.put(open(name).read()))).start()
    child.join()
    return int(answers.get())
"""
FOOT = """
def by_hand(params):
    output = None
    for name, line in ORDER.items():
        if line is None:
            parent = [] if output is None else [output]
            output = globals()[name](*parent, params[name][f"x_{name}"])
        else:
            text = line.replace(f"{{x_{name}}}", str(params[name][f"x_{name}"]))
            subprocess.run(text.replace(f"{{{previous(name)}}}", str(output)), shell=True, check=True)
            output = Path(".")
    return json.loads(Path(f"{name}.json").read_text())["v"] if line else output

def previous(name):
    return ["", *ORDER][list(ORDER).index(name)]
"""


@dataclass
class Source:
    """One way in which a stage comes by a number. In its texts `@` is its name, and `#` that number.

    The number is in `top`, the script's top level, or in one of the `files`, or in the variable `@`. With `per_file`
    there is that file once for each count up to the number, and an `optional` file is absent at 0. `spare` is a file
    that the stage might read and does not.
    """

    value: str
    top: str = ""
    files: dict = field(default_factory=dict)
    per_file: str = ""
    optional: str = ""
    spare: str = ""
    is_variable: bool = False


ORDERS = ['{"add": 1, "times": 3}', '{"times": 3, "add": 1}']
IN_PYTHON = {
    "constant": Source("@", "@ = #"),
    "setdefault": Source('@.setdefault("scale", 1) * @["shift"]', '@ = {"shift": #}'),
    "idle global": Source(
        "get_@(x)", "@ = #\ndef get_@(x):\n    global @\n    if x > 99:\n        @ = 0\n    return @"
    ),
    "order": Source('5 * list(@).index("add")', "@ = ORDER#"),
    "file": Source('int(Path("@.txt").read_text())', files={"@.txt": "#"}),
    "optional file": Source('int(open("@.txt").read()) if os.path.exists("@.txt") else 0', optional="@.txt"),
    "made file": Source(
        "get_@()",
        'def get_@():\n    if not (file := Path("@.txt")).exists():\n        file.write_text("0")\n'
        "    return int(file.read_text())",
        optional="@.txt",
    ),
    "listed folder": Source('len(os.listdir("@"))', files={"@/first": ""}, per_file="@/class#/image"),
    "pattern": Source('len(list(Path("@").rglob("*.csv")))', files={"@/a.csv": ""}, per_file="@/#/b.csv", spare="@/c"),
    "variable": Source('int(os.environ.get("@", 0))', is_variable=True),
    "native code": Source("read_natively(f\"@/{'ab'[x < 0]}.bin\")", files={"@/a.bin": "#"}, spare="@/b.bin"),
    "child process": Source('read_in_child("".join(["@", str(1)]))', files={"@1": "#"}),
    "computed import": Source(
        "importlib.import_module('@_' + 'ab'[x < 0]).SHIFT", files={"@_a.py": "SHIFT = #"}, spare="@_b.py"
    ),
    "cached loader": Source(
        "get_@()", '@@functools.cache\ndef get_@():\n    return int(open("@.txt").read())', files={"@.txt": "#"}
    ),
    "program": Source(
        "int(subprocess.check_output('sh $(echo @).sh', shell=True))", files={"@.sh": "echo #"}, spare="@-other.sh"
    ),
    "library": Source("@.shift()", "import @"),
}
IN_SHELL = {
    "file": Source("$(cat @.txt)", files={"@.txt": "#"}),
    "hidden file": Source("$(cat $(echo @)/$(echo a).txt)", files={"@/a.txt": "#"}, spare="@/b.txt"),
    "optional file": Source("$(test -f @.txt && cat @.txt || echo 0)", optional="@.txt"),
    "pattern": Source("$(cat @/*.txt | wc -l)", files={"@/a.txt": "\n"}, per_file="@/b#.txt", spare="@/notes"),
    "listed folder": Source("$(ls $(echo @) | wc -l)", files={"@/first": ""}, per_file="@/more#"),
    "variable": Source("${@:-0}", is_variable=True),
    "key": Source("$(awk '/@/ { print $2 }' config.yaml)"),
    "script": Source(f"$({sys.executable} -S @.py)", files={"@.py": "import @_b", "@_b.py": "print(#)"}),
}


@dataclass
class Use:
    """A source in one stage. `harmless` counts the changes to it that left its number alone."""

    name: str
    kind: str
    source: Source
    number: int = 0
    harmless: int = 0

    def fill(self, text, number=None):
        text = text.replace("ORDER#", ORDERS[self.number % 2]).replace("@@", "\0").replace("@", self.name)
        return text.replace("#", str(self.number if number is None else number)).replace("\0", "@")


@dataclass
class Stage:
    name: str
    is_command: bool
    uses: list
    prints: int = 0


class Project:
    """A chain of stages, each of which adds its parameter and its sources' numbers to its parent's."""

    def __init__(self, rng, top):
        self.top, self.folder, self.comments, self.unused_key, self.job = top, top / "project", 0, 0, 1000
        self.stages = []
        for place in range(rng.randint(1, 3)):
            is_command = rng.random() < 0.35
            sources = IN_SHELL if is_command else IN_PYTHON
            kinds = rng.sample(sorted(sources), rng.randint(1, 3))
            uses = [Use(f"S{place}_{index}", kind, sources[kind]) for index, kind in enumerate(kinds)]
            self.stages.append(Stage(f"stage{place}", is_command, uses))
        self._written = {}
        self.write()

    @property
    def uses(self):
        return [use for stage in self.stages for use in stage.uses]

    @property
    def environment(self):
        variables = {use.name: str(use.number) for use in self.uses if use.source.is_variable and use.number}
        own = {"SITE": self.top / "site-packages", "CALLS": self.top / "calls.log", "SLURM_JOB_ID": self.job}
        return variables | {name: str(value) for name, value in own.items()} | {"SERVICE_API_KEY": f"sk-{self.job}"}

    def move(self):
        self.folder = shutil.move(self.folder, self.folder.with_name(self.folder.name + "-moved"))

    def write(self):
        """Bring the files in line with the numbers, and leave alone those that need no change."""
        keys = {use.name: use.number for use in self.uses if use.kind == "key"} | {"unused": self.unused_key}
        files = {"tune.py": self._script(), "config.yaml": "".join(f"{key}: {keys[key]}\n" for key in keys)}
        for stage in self.stages:
            files |= {f"{stage.name}.sh": self._shell_script(stage)} if stage.is_command else {}
        for use in self.uses:
            files |= self._files_of(use)
        for name in self._written.keys() - files.keys():
            (self.folder / name).unlink()
            if not any((self.folder / name).parent.iterdir()):
                (self.folder / name).parent.rmdir()
        for name in (name for name in files if files[name] != self._written.get(name)):
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text(files[name])
        self._written = files

    def _files_of(self, use):
        source = use.source
        files = {use.fill(name): use.fill(text) for name, text in source.files.items()}
        files |= {use.fill(source.per_file, count): "\n" for count in range(use.number if source.per_file else 0)}
        files |= {use.fill(source.optional): str(use.number)} if source.optional and use.number else {}
        files |= {use.fill(source.spare): str(use.harmless)} if source.spare else {}
        if use.kind == "library":
            files[f"../site-packages/{use.name}.py"] = f"def shift(): return {use.number}"
            files[f"../site-packages/{use.name}-{use.number}.{use.harmless}.dist-info/RECORD"] = f"{use.name}.py,,"
        return files

    def _parent(self, stage):
        place = self.stages.index(stage)
        return self.stages[place - 1] if place else None

    def _shell_script(self, stage):
        parent, terms = self._parent(stage), [use.fill(use.source.value) for use in stage.uses]
        if parent is not None:  # A command also reads a file that is not among its parent's outs.
            terms.append(f"$(cat {parent.name}.out.txt) + $(cat {parent.name}.more)" if parent.is_command else "$2")
        lines = [f'echo {stage.name} >> "$CALLS"', f"v=$(( $1 + {' + '.join(terms)} ))", *["echo hi"] * stage.prints]
        lines += [f"echo $v > {stage.name}.out.txt", f"echo $1 > {stage.name}.more"]
        return "\n".join([*lines, f"echo '{{\"v\": '$v'}}' > {stage.name}.json\n"])

    def _script(self):
        parts, order = ["# Edited.\n" * self.comments, dedent(HEAD)], {}
        for stage in self.stages:
            parent, name = self._parent(stage), stage.name
            settings = f'cost={3 if parent else 1}, params={{"x_{name}": [0, 1, 2]}}'
            if stage.is_command:
                line = f"sh {name}.sh {{x_{name}}}" + (
                    f" {{{parent.name}}}" if parent and not parent.is_command else ""
                )
                deps = [f"{parent.name}.out.txt"] if parent and parent.is_command else []
                files = f'deps={deps}, outs="{name}.out.txt", metrics="{name}.json", config="config.yaml"'
                parts.append(f'{name} = command("{line}", name="{name}", {settings}, {files})')
            else:
                terms = [f"({use.fill(use.source.value)})" for use in stage.uses]
                if parent is not None:
                    text = f'int(({parent.name} / "{parent.name}.out.txt").read_text())'
                    terms.append(text if parent.is_command else parent.name)
                body = [f'note("{name}")', f"x = x_{name}", *['print("hi")'] * stage.prints]
                body = indent("\n".join([*body, f"return x + {' + '.join(terms)}"]), "    ")
                parts += [use.fill(use.source.top) for use in stage.uses]
                parts.append(f"@node({settings})\ndef {name}({parent.name + ', ' if parent else ''}x_{name}):\n{body}")
            order[name] = line if stage.is_command else None
        objective = name + ".v" * stage.is_command
        study = f'Study([{", ".join(order)}], direction="maximize", objective={json.dumps(objective)}, **settings)'
        return "\n\n".join([*parts, f"ORDER = {order}", f"def build(**settings):\n    return {study}", dedent(FOOT)])
