from pathlib import Path

import yaml


def settings_of(stage):
    return yaml.safe_load(Path("params.yaml").read_text())[stage]
