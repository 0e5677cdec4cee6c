"""The report as a browser shows it."""

import numpy as np
import pytest
from browsing import labels, overlaps, visit
from scipy.stats import randint, uniform
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import study_of, three_stages

import flowbo
from flowbo import Each, Float, Int, Output, StageError, checkpoint, node, resume
from flowbo.cli import main
from flowbo.sklearn import FlowSearchCV

MODELS = [f"sentence-transformers/{name}" for name in ("all-MiniLM-L6-v2", "all-MiniLM-L12-v2", "all-mpnet-base-v2")]


@pytest.fixture
def shown(browser, tmp_path):
    return lambda study, **window: visit(browser, flowbo.load(study.path).report(tmp_path / "report.html"), **window)


def test_labels_keep_the_part_that_differs_and_fit_a_phone(shown, tmp_path):
    space = {"min_samples_leaf": randint(1, 5), "min_samples_split": randint(2, 9), "max_features": uniform(0.1, 0.9)}
    space = {f"randomforestclassifier__{name}": values for name, values in space.items()}
    rows, model = np.random.default_rng(0).random((40, 3)), make_pipeline(StandardScaler(), RandomForestClassifier(2))
    search = FlowSearchCV(model, space, n_iter=8, cv=2, path=tmp_path / "study").fit(rows, rows[:, 0] > 0.5)
    page = shown(search.study_, width=390)
    axes = labels(page, "#parallel .axis-title")
    assert {"…max_features", "…min_samples_leaf", "…min_samples_split"} < set(axes)
    assert "randomforestclassifier.min_samples_leaf" in labels(page, "#parallel .axis-heading > title")
    assert "randomforestclassifier__" not in page.inner_text(".ranking")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert overlaps(page) == []


def test_long_options_keep_their_ticks(shown):
    study = study_of(
        [node(cost=1, params={"model": MODELS, "x": (0, 1)}, name="embed")(lambda model, x: len(model) + x)]
    )
    for model in MODELS:
        study.evaluate({"embed": {"model": model, "x": 0.5}})
    page = shown(study)
    for figure in ("#parallel", "#parameters"):
        ticks = labels(page, f"{figure} text")
        assert [sum(part in tick for tick in ticks) for part in ("L6", "L12", "mpnet")] == [1, 1, 1]
        assert set(MODELS) <= set(labels(page, f"{figure} title"))


def test_curves_mark_what_happened_and_each_point_has_its_own_tooltip(shown):
    @node(cost=30, steps=30, params={"x": (0, 1)}, final_only=True)
    def train(x):
        for step in range(resume()[0] + 1, 31):
            checkpoint(x - (step - 13) ** 2 / 100)

    study = study_of([train])
    for x, step in ((0.2, 5), (0.5, 10), (0.5, 30)):
        study.evaluate({"train": {"x": x}}, {"train": step})
    page, last = shown(study), study.runs[-1].id
    assert f"Run {last} reached 0.5 at step 13, but train is final_only" in page.inner_text("#how-chosen")
    marks = {
        (step, symbol)
        for trace in study.plot("curves").data
        for step, symbol, size in zip(trace.x, trace.marker.symbol, trace.marker.size, strict=True)
        if size
    }
    assert marks == {(5, "square"), (10, "triangle-right"), (30, "star")}
    page.locator("#curves").scroll_into_view_if_needed()
    box = page.locator("#curves .trace").last.locator(".point").nth(12).bounding_box()
    page.mouse.move(box["x"], box["y"])
    assert page.text_content("#curves .hovertext").startswith(f"run {last}, step 13: 0.5")


def test_every_failure_is_listed_with_its_print_its_place_and_its_own_message(shown, capsys):
    @node(cost=1, params={"batch": Int(1, 200), "kind": ["fine", "odd"]})
    def train(batch, kind):
        print(f"\x1b[31mbatch {batch}\x1b[0m")
        for share in range(2000):
            print(f"\r{share} of 2000", end="")
        if batch > 100 or kind == "odd":
            raise RuntimeError(f"CUDA-free out of memory at {batch}" if batch > 100 else "shape mismatch\nin a layer")
        return batch

    study = study_of([train])
    for batch, kind in ((10, "fine"), (150, "fine"), (20, "odd"), (160, "fine"), (30, "odd"), (170, "odd")):
        study.enqueue({"train": {"batch": batch, "kind": kind}})
    study.optimize(6, workers=2, progress=False)
    page = shown(study)
    memory, shape = page.locator("#failures details").all()
    assert "3 runs: RuntimeError: CUDA-free out of memory" in memory.inner_text()
    assert shape.inner_text().endswith("2 runs: RuntimeError: shape mismatch")
    for batch in (150, 160, 170):
        assert f"train.batch={batch}" in memory.text_content()
        assert f"batch {batch}\n1999 of 2000" in memory.text_content()
    assert f'File "{__file__}", line' in shape.text_content() and "raise RuntimeError" in shape.text_content()
    assert "[31m" not in page.text_content("main").replace("\\x1b[31m", "")
    assert "1998" not in page.text_content("#prints")
    assert sorted(next(trace.x for trace in study.plot("parameters").data if trace.name == "failed")) == [
        20, 30, 150, 160, 170
    ]  # fmt: skip
    assert "failed" in labels(page, "#parallel .tick text")
    capsys.readouterr()
    main(["runs", str(study.path), "--log", str(study.runs[0].id)])
    assert capsys.readouterr().out.endswith("\n1999 of 2000\n")


def chained():
    try:
        {}["key"]
    except KeyError as error:
        raise np.linalg.LinAlgError("\nIt is singular.\nTraceback (most recent call last):\nNo: not this") from error


def grouped():
    raise ExceptionGroup("both went wrong", [ValueError("one"), TypeError("two")])


def with_nan():
    make_pipeline(StandardScaler(), __import__("sklearn.svm").svm.SVC()).fit([[np.nan], [1]], [0, 1])


@pytest.mark.parametrize(
    ("fail", "heading"),
    [
        (with_nan, "ValueError: Input X contains NaN."),
        (chained, "LinAlgError: It is singular."),
        (grouped, "ExceptionGroup: both went wrong (2 sub-exceptions)"),
    ],
)
def test_an_error_is_headed_by_its_type_and_first_line(shown, capsys, fail, heading):
    study = study_of([node(cost=1, params={"x": (0, 1)}, name="stage", version="1")(lambda x: fail())])
    with pytest.raises(StageError):
        study.optimize(50)
    assert f"failed ({heading})" in capsys.readouterr().err
    assert shown(study).inner_text("#failures summary").endswith(f": {heading}")


def test_close_results_are_told_apart_and_one_stage_has_no_graph(shown):
    study = study_of([node(cost=1, params={"x": Float(1000, 1001)}, name="stage")(lambda x: 234 + x)])
    for x in (1000.1, 1000.2, 1000.3, 1000.301):
        study.evaluate({"stage": {"x": x}})
    page = shown(study)
    assert page.inner_text("#best") == "1234.301"
    assert labels(page, ".ranking td:nth-child(2)") == ["1234.301", "1234.3", "1234.2", "1234.1"]
    assert labels(page, ".ranking td:nth-child(3)")[1:] == ["1000.3", "1000.2", "1000.1"]
    assert page.evaluate("[...document.querySelectorAll('.figure > div')].map(place => place.id)") == [
        "progress", "parameters", "timeline"
    ]  # fmt: skip
    assert page.locator("#how-chosen").count() == 0
    buttons = page.evaluate("[...document.querySelectorAll('.modebar-btn')].map(button => button.dataset.title)")
    assert "Zoom" in buttons
    assert not [title for title in buttons if "share" in title.lower() or "cloud" in title.lower()]


def test_the_page_says_how_the_best_was_chosen(shown):
    folds = study_of([node(cost=1, params={"x": (0, 1), "k": Each([0, 2])}, name="stage")(lambda x, k: x + k)])
    noisy = study_of([node(cost=1, params={"x": (0, 1)}, name="stage", noisy=True)(lambda x: x)])
    for study in (folds, noisy):
        study.evaluate({"stage": {"x": 0.5}})
    assert "mean over 2 items" in (text := shown(folds).inner_text("#how-chosen")) and "error is 1." in text
    assert "the model picks the best" in (text := shown(noisy).inner_text("#how-chosen")) and "measured once" in text


def test_a_bound_that_an_early_stage_broke_is_shown(shown):
    prep = node(cost=1, params={"a": (0, 1)}, name="prep")(lambda a: Output(np.full(99, a), {"mb": 100 * a}))
    study = study_of([prep, *three_stages()[1:]], constraints={"prep.mb": (None, 50)})
    for a in (0.2, 0.9):
        study.enqueue({"prep": {"a": a}})
    study.optimize(max_runs=4, progress=False)
    page = shown(study, width=390)
    assert "prep.mb must be at most 50, and 1 run broke that bound" in page.inner_text("#bounds")
    assert "gave 90 prep.a=0.9" in page.text_content("#bounds")
    assert "broke a bound early" in labels(page, "#parameters .legendtext")
    assert overlaps(page) == []


def test_a_report_that_is_written_during_a_run_says_so(browser, tmp_path):
    study = study_of(three_stages())
    study.optimize(max_runs=1, progress=False, callbacks=[lambda *_: study.report(tmp_path / "during.html")])
    state = visit(browser, tmp_path / "during.html").inner_text("#state")
    assert "still running when this report was written" in state and "Written at 20" in state
    assert "Tuning" not in state
