"""Prints the lowest versions that pyproject.toml allows, for `conda` or for `pip`."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
extras = [item for items in project["optional-dependencies"].values() for item in items]
wanted = [f"python{project['requires-python']}", *project["dependencies"], *extras]
floors = dict(found.groups() for item in wanted if (found := re.match(r"([\w-]+)>=([\d.]+)", item)))
conda = {"python": floors.pop("python"), "pytorch-cpu": floors.pop("torch")}
print(*[f"{name}=={version}" for name, version in (conda if sys.argv[1] == "conda" else floors).items()])
