"""Pipelines that call a service through the real `openai` client."""

import signal

import openai
import pytest
from services import PRICES, Service
from support import counts, study_of, wait_until

import flowbo
from flowbo import Each, StageError, charge, node

pytestmark = pytest.mark.slow

SCRIPT = """
import os, sys
import openai
from flowbo import Each, Study, charge, node

PRICES = {"small": 1e-6, "large": 2e-5}
client = openai.AsyncOpenAI(base_url=sys.argv[1], api_key="none", max_retries=0)

@node(cost=0.002, params={"question": Each(range(60)), "model": list(PRICES), "style": ["a", "b"]}, retries=3)
async def answer(question, model, style):
    messages = [{"role": "user", "content": f"{style} {question}"}]
    reply = await client.chat.completions.create(model=model, messages=messages)
    charge(reply.usage.total_tokens * PRICES[model])
    return reply.choices[0].message.content

@node(cost=0)
def judge(answer):
    return float(answer == "right")

Study([answer, judge], direction="maximize", path="study").optimize(5, threads=8, progress=False)
"""
PLAIN = SCRIPT.replace("AsyncOpenAI", "OpenAI").replace("async ", "").replace("await ", "")


def pipeline(service, *, is_async=False, questions=40, noisy=False, **settings):
    client = (openai.AsyncOpenAI if is_async else openai.OpenAI)(base_url=service.url, api_key="none", max_retries=0)

    def request(question, model):
        return client.chat.completions.create(model=model, messages=[{"role": "user", "content": str(question)}])

    def read(reply, model):
        charge(dollars := reply.usage.total_tokens * PRICES[model])
        return flowbo.Output(float(reply.choices[0].message.content == "right"), {"dollars": dollars})

    def plain(question, model):
        return read(request(question, model), model)

    async def awaiting(question, model):
        return read(await request(question, model), model)

    params = {"question": Each(range(questions)), "model": list(PRICES)}
    return [node(0.002, params, name="answer", noisy=noisy, **settings)(awaiting if is_async else plain)]


@pytest.mark.parametrize("is_async", [False, True])
def test_the_spend_is_the_servers_bill_though_it_refuses_some_calls(is_async):
    with Service(seconds=0.1, refuses=7) as service:
        study = study_of(pipeline(service, is_async=is_async, retries=9, noisy=None))
        best = study.optimize(1, threads=16, progress=False)
    assert best.params == {"answer": {"model": "large"}} and best.stop_reason == "exhausted"
    assert study.spent == pytest.approx(service.bill) and 8 < service.most_in_flight <= 16
    refused = [run for run in study.runs if run.status != "ok"]
    assert refused and all("429" in run.error and not run.cost for run in refused)


@pytest.mark.parametrize("is_async", [False, True])
def test_a_service_that_goes_down_stops_the_study_and_costs_no_answer(is_async):
    with Service() as service:
        study = study_of(pipeline(service, is_async=is_async, questions=200))

        def go_down(study, run):
            service.is_down = run.id >= 60

        with pytest.raises(StageError, match="outage"):
            study.optimize(5, threads=8, callbacks=[go_down], progress=False)
        service.is_down = False
        best = study.optimize(5, threads=8, progress=False)
    assert best.params == {"answer": {"model": "large"}} and best.stop_reason == "exhausted"
    assert study.spent == pytest.approx(service.bill) and set(service.answered.values()) == {1}


@pytest.mark.parametrize(
    ("script", "ending"), [(SCRIPT, signal.SIGINT), (PLAIN, signal.SIGINT), (PLAIN, signal.SIGKILL)]
)
def test_no_recorded_answer_is_paid_for_again_after_an_interruption_or_an_edit(script, ending, project):
    project.write("main.py", script)
    with Service(seconds=0.05) as service:
        with project.start("main.py", service.url) as process:
            wait_until(lambda: service.answered.total() > 50)
            process.send_signal(ending)
            process.communicate(timeout=30)
        wait_until(lambda: not service.in_flight)
        study = flowbo.load(project.folder / "study")
        asked = (run.params["answer"] for run in study.runs if run.node == "answer")
        recorded = {(given["model"], f"{given['style']} {given['question']}") for given in asked}
        assert 30 < len(recorded) < 240
        project.run("main.py", service.url)
        assert not project.log
        # One answer is asked for again, to see if the service is noisy.
        again = sum(service.answered[key] - 1 for key in recorded)
        assert again <= sum(decision.kind == "noise" for decision in study.decisions)
        assert ending == signal.SIGKILL or study.spent == pytest.approx(service.bill)

        before, old = service.answered.copy(), counts(study.runs)["answer"]
        project.edit("main.py", 'answer == "right"', 'answer != "right"')
        project.edit("main.py", "range(60)", "range(70)")
        project.run("main.py", service.url)
    assert counts(study.runs)["answer"] == old + 40 and study.best.params["answer"]["model"] == "small"
    assert all(service.answered[key] == count for key, count in before.items())


def test_the_front_and_the_questions_that_differ_can_be_read_from_the_table():
    with Service(seconds=0) as service:
        study = study_of(pipeline(service), direction={"answer": "maximize", "answer.dollars": "minimize"})
        study.optimize(1, threads=4, progress=False)
        right = {
            model: [service.reply(model, str(q))[1]["choices"][0]["message"]["content"] for q in range(40)]
            for model in PRICES
        }
    front = study.to_dataframe("configurations").query("pareto").sort_values("answer.dollars")
    assert list(front["answer.model"]) == ["small", "large"] and front["answer"].is_monotonic_increasing
    table = study.to_dataframe().pivot_table("value", "answer.question", "answer.model")
    assert list(table.index[table.small != table.large]) == [
        q for q in range(40) if right["small"][q] != right["large"][q]
    ]
