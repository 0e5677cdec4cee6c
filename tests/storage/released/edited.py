"""The release of format 2 ran this, and so stored `format-2-edited`: three versions, of which the last has no run."""

from flowbo import Study, node


def build(path, version):
    @node(cost=3, params={"a": (0, 1), "kind": ["flat", "deep"]}, version="1")
    def prep(a, kind, shift):
        return {"number": shift - (a - 0.3) ** 2 + (kind == "deep"), "rows": "many"}

    @node(cost=1, params={"b": (0, 1)}, version=str(min(version, 2)))
    def score(prep, b):
        return prep["number"] - (b - 0.6) ** 2 + 10 * min(version, 2)

    return Study([prep, score], direction="maximize", path=path, inputs={"shift": 100 * (version == 3)})


if __name__ == "__main__":
    for version in (1, 2):
        best = build("format-2-edited", version).optimize(16, progress=False)
        print(best.value)
    build("format-2-edited", 3)
