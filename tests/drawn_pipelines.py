"""Small random pipelines that mix every feature, each with a plain-Python oracle."""

import asyncio
import random
import sys
from collections import Counter
from dataclasses import dataclass, field
from statistics import fmean
from types import ModuleType

import numpy as np

from flowbo import Config, Each, Fidelity, Float, Mixture, Output, Study, charge, checkpoint, command, node, resume

LIBRARY = sys.modules["drawn_library"] = ModuleType("drawn_library")
vars(LIBRARY).update(__file__="/site-packages/drawn_library.py", __version__="0")
RELAY = """test $1 || echo 0 > at
for n in $(seq $(($(cat at) + 1)) 4); do sleep 0.01; echo step $n c=$0; echo $n > at; done; echo $0 > out"""


@dataclass
class Drawn:
    """prep -> train -> score -> total, with `speed` on a branch from prep. The last three may be absent.

    If it `has_switch`, train also takes base -> boost, which run only in one of its modes.

    `edits` shift a node's values, and `comments` change only its version. `upgrades` shift them too, but all that
    flowbo sees of those is the version of a library. `fuse` counts down to a Ctrl-C. If `train` is
    `noisy`, it has so much `noise`, which may not be declared. While a service `is_down`, it fails at any setting.
    """

    steps: int | None
    final_only: bool
    stops_early: bool
    items: int
    objects: bool
    noisy: bool
    has_score: bool
    has_total: bool
    has_speed: bool
    is_front: bool
    is_bounded: bool
    is_conditional: bool
    has_config: bool
    fails: bool
    retries: int
    cache_limit: int | None
    has_hints: bool
    has_cache: bool
    has_levels: bool
    has_curve: bool
    has_command: bool
    saves_on_demand: bool
    has_mixture: bool
    is_declared: bool
    noise: float
    has_switch: bool
    is_async: bool
    charges: bool
    threads: int
    is_down: bool = False
    high: float = 1.0
    fuse: int = -1
    edits: Counter = field(default_factory=Counter)
    comments: Counter = field(default_factory=Counter)
    upgrades: Counter = field(default_factory=Counter)
    rng: random.Random = field(default_factory=lambda: random.Random(0), repr=False)

    @classmethod
    def of(cls, rng):
        def some(chance):
            return rng.random() < chance

        has_score = some(0.7)
        return cls(
            steps=rng.choice([None, 3, 9]),
            final_only=some(0.3),
            stops_early=some(0.3),
            items=rng.choice([0, 0, 0, 2, 3, 33]),
            objects=some(0.6),
            noisy=some(0.3),
            has_score=has_score,
            has_total=has_score and some(0.3),
            has_speed=some(0.3),
            is_front=some(0.5),
            is_bounded=some(0.3),
            is_conditional=some(0.3),
            has_config=some(0.3),
            fails=some(0.3),
            retries=rng.choice([0, 0, 2]),
            cache_limit=rng.choice([None, None, None, 2500]),
            has_hints=some(0.3),
            has_cache=some(0.4),
            has_levels=some(0.25),
            has_curve=some(0.5),
            has_command=some(0.3),
            saves_on_demand=some(0.5),
            has_mixture=some(0.3),
            is_declared=some(0.4),
            noise=rng.choice([1e-9, 1e-4, 0.01, 0.01]),
            has_switch=some(0.3),
            is_async=some(0.25),
            charges=some(0.3),
            threads=rng.choice([1, 1, 3]),
        )

    @property
    def names(self):
        optional = {"score": self.has_score, "total": self.has_total, "speed": self.has_speed}
        return ["prep", "train", *[name for name, is_there in optional.items() if is_there]]

    @property
    def scale(self):
        """What a budget or a number of runs is multiplied by, so that it can finish a setting."""
        return 1 + self.items // 4

    @property
    def last(self):
        return "total" if self.has_total else "score" if self.has_score else "train"

    @property
    def objectives(self):
        return [self.last, *["speed"] * (self.has_speed and self.is_front)]

    @property
    def bounds(self):
        bounds = {"prep.size": (None, 0.9)} if self.is_bounded else {}
        return bounds | ({"speed": (-0.2, None)} if self.has_speed and not self.is_front else {})

    def formula(self, name, parent, given, step=None):
        """A node's number, from its parent's and its own parameters. None if it fails."""
        if name in ("base", "boost"):
            return parent + given["g" if name == "base" else "e"]
        if name == "prep":
            own = given["a"] + 0.1 * given.get("fold", 0) + 3 * (1 - given.get("rows", 1))
        elif name == "train":
            if self.fails and given["b"] > 0.8:
                return None
            step = min(step, self.end(given["b"])) if self.steps else 1
            own = -((given["b"] - 0.6) ** 2) + (given.get("depth") or 0) / 7 - ((step - 5.3) / 9) ** 2
            assert (given.get("boost") is None) == (given.get("mode") != "boosted")
            own += given.get("boost") or 0
            if self.has_mixture:
                assert abs(sum(given["blend"].values()) - 1) < 1e-9 and given["blend"]["p"] <= 0.5
                own += given["blend"]["p"] - given["blend"]["q"] / 3
        else:
            own = {"score": -abs(given.get("c", 0) - 0.3), "total": parent, "speed": -2 * parent + given.get("d", 0)}[
                name
            ]
        return parent + own + 0.37 * self.edits[name] + 0.53 * self.upgrades[name]

    def end(self, b):
        return self.steps - 1 if self.stops_early and b < 0.4 else self.steps

    def direct(self, name, params, step=None):
        parent = {"train": "prep", "score": "train", "total": "score", "speed": "prep", "boost": "base"}.get(name)
        number = self.direct(parent, params, step) if parent else 0.0
        given = dict(params.get(name, {}))
        if given.get("mode") == "boosted":
            given["boost"] = self.direct("boost", params)
        return None if number is None else self.formula(name, number, given, step or self.steps)

    def mean(self, name, params, step=None):
        """Over the items. None if it fails."""
        if name == "prep.size":
            return params["prep"]["a"]
        folds = [{"fold": fold} for fold in range(self.items)] or [{}]
        values = [self.direct(name, params | {"prep": params["prep"] | fold}, step) for fold in folds]
        return None if None in values else fmean(values)

    def is_within_bounds(self, params):
        values = {name: self.mean(name, params) for name in self.bounds}
        return all((low or -9e9) <= values[name] <= (high or 9e9) for name, (low, high) in self.bounds.items())

    def configuration(self, rng):
        params = {"prep": {"a": rng.choice([0.25, 0.5, 0.95])}, "train": {"b": rng.choice([0.25, 0.5, 0.9])}}
        if self.is_conditional:
            params["train"] |= rng.choice([{"kind": "flat"}, {"kind": "deep", "depth": 0.5}])
        if self.has_switch:
            params["train"]["mode"] = rng.choice(["plain", "boosted"])
            params |= {"base": {"g": 0.25}, "boost": {"e": 0.5}} if params["train"]["mode"] == "boosted" else {}
        if self.has_mixture:
            params["train"]["blend"] = {"p": 0.5, "q": (share := rng.choice([0.0, 0.25])), "r": 0.5 - share}
        params |= {"score": {"c": rng.choice([0.0, 0.5])}} if self.has_score else {}
        return params | ({"speed": {"d": rng.choice([0.0, 1.0])}} if self.has_speed else {})

    def output(self, name, parent, given, step=None):
        """What the stage returns, or at a step gives to `checkpoint`."""
        if self.charges and name == "train":
            charge(3 / (self.steps or 1))
        self.fuse -= bool(LIBRARY.__version__)
        if not self.fuse:
            raise KeyboardInterrupt
        if (number := self.formula(name, number_in(parent), given, step)) is None:
            raise ValueError("diverged")
        if name == "train" and self.retries and self.rng.random() < 0.03:
            raise ConnectionError("lost")
        if name == "train" and self.is_down:
            raise ConnectionError("down")
        number += self.noise * self.rng.uniform(-1, 1) * (self.noisy and name == "train")
        value = {"number": number, "weights": bytes(1000)} if self.objects and name in self.inner else number
        value = np.full(20, number) if name == "score" and self.has_total and self.has_curve else value
        return Output(value, {"size": given["a"]} if name == "prep" else {}, [step] if step and self.objects else None)

    @property
    def inner(self):
        return ["prep", *["train"] * self.has_score]

    def study(self, path, seed, name_of_folder="study"):
        def prep(cfg, **given):
            return self.output("prep", 0.0, cfg | given)

        def train(prep, **given):
            if not self.steps:
                return self.output("train", prep, given)
            for step in range(resume()[0] + 1, self.end(given["b"]) + 1):
                output = self.output("train", prep, given, step)
                if self.saves_on_demand and output.artifact:
                    checkpoint(output.value, save=output.artifact.copy, final=step == self.end(given["b"]))
                else:
                    checkpoint(output.value, artifact=output.artifact)
            return None

        def boosted(prep, boost, **given):
            return train(prep, boost=boost, **given)

        async def awaiting(prep, **given):
            await asyncio.sleep(0)
            return train(prep, **given)

        def base(g):
            return g

        def boost(base, e):
            return base + e

        def score(train, c, relay=None):
            return self.output("score", train, {"c": float((relay / "out").read_text()) if relay else c})

        def total(score):
            return self.formula("total", number_in(score), {})

        def speed(prep, d):
            return self.output("speed", prep, {"d": d})

        a, config = {"a": (0, self.high)}, {"logs": f"launch {random.random()}", "a": 0.0}
        kinds = {"kind": ["flat", "deep"], "depth": Float(0, 1, when={"kind": "deep"})} if self.is_conditional else {}
        kinds |= {"blend": Mixture(["p", "q", "r"], {"p": (0, 0.5)})} if self.has_mixture else {}
        kinds |= {"mode": ["plain", "boosted"]} if self.has_switch else {}
        steps = {"steps": self.steps, "final_only": self.final_only} if self.steps else {}
        folds = {"fold": Each(range(self.items))} if self.items else {}
        folds |= {"rows": Fidelity([0.25, 1])} if self.has_levels else {}
        declared = {
            prep: {
                "cost": (lambda rows: 4 * rows) if self.has_levels else 4,
                "params": folds | ({} if self.has_config else a),
            },
            train: {
                "cost": 3,
                "params": {"b": (0, 1), **kinds},
                "noisy": self.noisy if self.is_declared else None,
                "retries": self.retries,
                **steps,
            },
            score: {"cost": 1, "params": {"c": (0, 1)}},
            total: {"known": True},
            speed: {"cost": 1, "params": {"d": (0, 1)}},
        }
        trainer = boosted if self.has_switch else awaiting if self.is_async else train
        nodes = [
            node(name=name, version=f"{self.edits[name]}.{self.comments[name]}", **settings)(
                trainer if function is train else function
            )
            for function, settings in declared.items()
            if (name := function.__name__) in self.names
        ]
        if self.has_switch:
            nodes += [node(1, {"g": (0, 1)})(base), node(1, {"e": (0, 1)}, when={"mode": "boosted"})(boost)]
        if self.has_command and self.has_score:
            (path / "root").mkdir(exist_ok=True)
            line, script = "echo {c} > out", {}
            if self.saves_on_demand:
                line = f"sh -c '{RELAY}' {{c}}"
                script = {"steps": 4, "log": r"step (?P<step>\d) c=(?P<c>.*)", "resume": "on"}
            nodes.append(
                command(
                    line, name="relay", cost=0.5, outs=["out", "at"][: 1 + bool(script)], root=path / "root", **script
                )
            )
        return Study(
            nodes,
            direction=dict.fromkeys(self.objectives, "maximize"),
            constraints=self.bounds,
            inputs={"cfg": Config(config, a, ignore=["logs"]) if self.has_config else {}},
            cache_limit=self.cache_limit,
            path=path / name_of_folder,
            cache=path / "cache" if self.has_cache else None,
            learn_from=[{"a": a / 4, "b": a / 5, self.last: 99.0 * a} for a in range(5)] if self.has_hints else None,
            seed=seed,
        )


def number_in(output):
    return output["number"] if isinstance(output, dict) else float(np.mean(output))
