"""Which edits rerun a stage. Each version of the code is compiled afresh, with no source file, as in a notebook."""

import textwrap

import pytest
from support import study_of

PRELUDE = """
import collections, dataclasses, enum, functools, itertools, logging, threading, types
import numpy as np
from flowbo import node
stage = node(cost=1, params={"x": (0, 1)}, name="stage")
"""


def define(source):
    namespace = {"__name__": "notebook"}
    exec(PRELUDE + textwrap.dedent(source), namespace)
    return namespace


def reruns(namespace, path):
    study = study_of([namespace["f"]], path=path)
    before = len(study.runs)
    study.evaluate({"stage": {"x": 0.5}})
    return len(study.runs) > before


# Each has the number EDIT somewhere that the stage depends on.
SEEN = {
    "body": "f = stage(lambda x: x + EDIT)",
    "helper of a helper": "def a(x): return x + EDIT\ndef b(x): return a(x)\nf = stage(lambda x: b(x))",
    "recursive helper": (
        "def a(n): return EDIT if n == 0 else b(n - 1)\ndef b(n): return a(n)\nf = stage(lambda x: b(2))"
    ),
    "helper's default": "def a(x, y=EDIT): return y\nf = stage(lambda x: a(x))",
    "constant": "K = EDIT\nf = stage(lambda x: K)",
    "constant in a comprehension": "K = EDIT\nf = stage(lambda x: sum(K for _ in 'a'))",
    "array": "A = np.zeros(5000); A[4321] = EDIT\nf = stage(lambda x: A.sum())",
    "closure": "def make(k): return lambda x: k\nf = stage(make(EDIT))",
    "default": "f = stage(lambda x, k=EDIT: k)",
    "array default": "f = stage(lambda x, k=np.ones(3) * EDIT: k[0])",
    "partial keyword": "f = stage(functools.partial(lambda x, k: k, k=EDIT))",
    "partial argument": "f = stage(functools.partial(lambda k, x: k, EDIT))",
    "method": "class C:\n def m(self): return EDIT\nf = stage(lambda x: C().m())",
    "inherited property": (
        "class B:\n @property\n def p(self): return EDIT\nclass C(B): pass\nf = stage(lambda x: C().p)"
    ),
    "class attribute": "class C: k = EDIT\nf = stage(lambda x: C.k)",
    "instance": (
        "class C:\n def __init__(self, k): self.k = k\n def get(self): return self.k\nc = C(EDIT)\n"
        "f = stage(lambda x: c.get())"
    ),
    "callable instance": "class C:\n def __call__(self, x): return self.k\nc = C(); c.k = EDIT\nf = stage(c)",
    "bound method": "class C:\n def m(self, x): return self.k\nc = C(); c.k = EDIT\nf = stage(c.m)",
    "dataclass default": (
        "@dataclasses.dataclass\nclass C:\n k: list = dataclasses.field(default_factory=lambda: [EDIT])\n"
        "f = stage(lambda x: C().k[0])"
    ),
    "enum": "class E(enum.Enum): A = EDIT\nf = stage(lambda x: E.A.value)",
    "named tuple": "T = collections.namedtuple('T', 'k', defaults=[EDIT])\nf = stage(lambda x: T().k)",
    "table of functions": "T = {'a': lambda: EDIT}\nf = stage(lambda x: T['a' if x else 'b']())",
    "swapped lambdas": "T = [lambda: 1, lambda: 2][::3 - 2 * EDIT]\nf = stage(lambda x: T[0]())",
    "cached helper": "@functools.cache\ndef a(): return EDIT\nf = stage(lambda x: a())",
    "vectorised helper": "a = np.vectorize(lambda x: EDIT)\nf = stage(lambda x: a(x))",
    "dispatch": (
        "@functools.singledispatch\ndef a(x): return 0\na.register(float, lambda x: EDIT)\nf = stage(lambda x: a(x))"
    ),
    "own decorator": (
        "def wrap(g):\n @functools.wraps(g)\n def h(**k): return g(**k) + EDIT\n return h\nf = stage(wrap(lambda x: x))"
    ),
    "function attribute": "def a(): return a.k\na.k = EDIT\nf = stage(lambda x: a())",
    "library function": "g = [np.sin, np.cos][EDIT - 1]\nf = stage(lambda x: g(x))",
    "library estimator": (
        "from sklearn.linear_model import Ridge\nR = Ridge(EDIT)\nf = stage(lambda x: R.get_params()['alpha'])"
    ),
    "setting beside a counter": "S = {'calls': 0, 'k': EDIT}\n@stage\ndef f(x):\n S['calls'] += 1\n return S['k']",
    "attribute beside a counter": (
        "class C:\n def go(self):\n  self.n += 1\n  return self.k\nc = C(); c.n = 0; c.k = EDIT\n"
        "f = stage(lambda x: c.go())"
    ),
    "changed copy of a dict": (
        "S = {'k': EDIT}\n@stage\ndef f(x):\n s = dict(S); s.update(j=1); s['k'] += 1\n return s['k']"
    ),
    "changed slice of a list": "L = [EDIT]\n@stage\ndef f(x):\n m = L[:]; m.append(1)\n return m[0]",
    "changed rows of an array": (
        "A = np.ones((3, 2)) * EDIT\n@stage\ndef f(x):\n rows = [0, 1]; a = A[rows]; a[0] = 0\n return a.sum()"
    ),
    "one of two globals": "A, B = {'k': EDIT}, {'k': 0}\nf = stage(lambda x: (A if x else B)['k'])",
    "global that only an unused setter changes": (
        "K = EDIT\nclass C:\n def get(self): return K\n def put(self):\n  global K\n  K = 0\n"
        "f = stage(lambda x: C().get())"
    ),
    "exception handler": "@stage\ndef f(x):\n try: return x\n except ValueError: return EDIT",
    "version": "f = node(cost=1, params={'x': (0, 1)}, name='stage', version='EDIT')(lambda x: x)",
}


@pytest.mark.parametrize("source", SEEN.values(), ids=SEEN)
def test_an_edit_reruns_and_undoing_it_brings_the_run_back(source, tmp_path):
    assert [reruns(define(source.replace("EDIT", edit)), tmp_path) for edit in "1121"] == [True, False, True, False]


UNSEEN = {
    "comments and layout": (
        (
            "def h(v): return [v if v and v > 0 else -v for v in (v, 2)][0]\n@stage\ndef f(x):\n for _ in 'ab':\n"
            "  if x: continue\n return h(x) + np.sin(1)"
        ),
        (
            "@stage\ndef f(x: float) -> float:\n 'Text.'\n for _ in 'ab':\n  if x:\n   # why\n   continue\n\n"
            " return (\n  h(\n x)\n + np\n.sin(1))\ndef h(v):\n 'More.'\n return [\n v\n if v\n and v > 0\n"
            " else -v\n for v in (v, 2)][0]"
        ),
    ),
    "class docstring and method order": (
        "class C:\n def a(self): return 1\n def b(self): return 2\nf = stage(lambda x: C().a())",
        (
            "class C:\n 'Text.'\n def b(self): return 2\n def a(self):\n  'Text.'\n  return 1\n"
            "f = stage(lambda x: C().a())"
        ),
    ),
    "unused code": (
        "def u(): return 1\nK = 1\nf = stage(lambda x: x)",
        "def u(): return 2\nK = 2\nf = stage(lambda x: x)",
    ),
    "unused setting": tuple(f"A = types.SimpleNamespace(k=1, budget={n})\nf = stage(lambda x: A.k)" for n in (1, 2)),
    "cost": tuple(f"f = node(cost={cost}, params={{'x': (0, 1)}}, name='stage')(lambda x: x)" for cost in (1, 2)),
    "same version": tuple(
        f"f = node(cost=1, params={{'x': (0, 1)}}, name='stage', version='1')(lambda x: {n})" for n in (1, 2)
    ),
}


@pytest.mark.parametrize("sources", UNSEEN.values(), ids=UNSEEN)
def test_a_harmless_edit_reruns_nothing(sources, tmp_path):
    assert [reruns(define(source), tmp_path) for source in sources] == [True, False]


STATE = {
    "counter": ("N = {}", "N['f'] = N.get('f', 0) + 1"),
    "counter by computed key": ("N = collections.Counter()", "N[str(x)] += 1"),
    "list": ("L = []", "L.append(x)"),
    "list in a dict": ("D = collections.defaultdict(list)", "D['a'].append(x)"),
    "list by setdefault": ("D = {}", "D.setdefault('a', []).append(x)"),
    "alias": ("L = []", "log = L; log.append(x)"),
    "number": ("N = 0", "global N; N += 1"),
    "lazy global": ("M = None\ndef load():\n global M\n if M is None: M = np.random.rand(3)\n return M", "load()"),
    "changed by a helper": ("L = []\ndef note(log, x): log.append(x)", "note(L, x)"),
    "changed by a method": (
        "class T:\n def __init__(self): self.seen = []\n def hit(self): self.seen.append(1)\nt = T()",
        "t.hit()",
    ),
    "class attribute": ("class C: n = 0", "C.n += 1"),
    "function attribute": ("def h(): h.n += 1\nh.n = 0", "h()"),
    "nonlocal": ("def make():\n n = 0\n def bump():\n  nonlocal n\n  n += 1\n return bump\nbump = make()", "bump()"),
    "mutable default": ("def h(x, memo={}): memo[x] = 1", "h(x)"),
    "array element": ("A = np.zeros(2)", "A[0] += 1"),
    "lock and logger": ("K = threading.Lock(); G = logging.getLogger('user')", "with K: G.info('x')"),
    "iterator and generator": ("C = itertools.count(); R = np.random.default_rng()", "next(C); R.normal()"),
}


@pytest.mark.parametrize(("setup", "statement"), STATE.values(), ids=STATE)
def test_working_state_reruns_nothing(setup, statement, tmp_path):
    source = f"{setup}\n@stage\ndef f(x):\n {statement}\n return x"
    namespace = define(source)
    assert reruns(namespace, tmp_path)
    # A call outside any study shows that the state is recognised from the code alone.
    namespace["f"](0.1)
    assert not reruns(namespace, tmp_path)
    assert not reruns(define(source), tmp_path)


def test_an_object_that_library_code_changes_reruns_nothing(tmp_path):
    namespace = define(
        "from sklearn.linear_model import Ridge\nR = Ridge()\nf = stage(lambda x: R.fit([[0], [1]], [0, x]).coef_[0])"
    )
    assert [reruns(namespace, tmp_path) for _ in range(2)] == [True, False]
    namespace["R"].set_params(alpha=5)
    assert reruns(namespace, tmp_path)


def test_a_global_changed_after_the_study_was_built_is_seen():
    namespace = define("K = 1\nf = stage(lambda x: K)")
    study = study_of([namespace["f"]])
    assert study.evaluate({"stage": {"x": 0.5}}) == 1
    namespace["K"] = 2
    assert study.evaluate({"stage": {"x": 0.5}}) == 2


def test_an_edited_option_sets_aside_only_its_own_runs(tmp_path):
    source = (
        "def a(): return EDIT\ndef b(): return 0\nf = node(cost=1, params={'g': [a, b]}, name='stage')(lambda g: g())"
    )
    assert study_of([define(source.replace("EDIT", "5"))["f"]], path=tmp_path).optimize(2, progress=False).value == 5
    study = study_of([define(source.replace("EDIT", "3"))["f"]], path=tmp_path)
    assert [run.value for run in study.runs] == [0]
    assert study.optimize(2, progress=False).value == 3


def test_what_cannot_be_seen_is_said(tmp_path, caplog):
    namespace = define(
        "import sqlite3\nDB = sqlite3.connect(':memory:')\nf = stage(lambda x: DB.execute('select 1').fetchone()[0])"
    )
    assert reruns(namespace, tmp_path)
    assert "sqlite3.Connection" in caplog.text
    namespace["DB"].close()
