import contextlib
import http.client
import re
import signal
import threading
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import psutil
import pytest
from browsing import labels
from support import POINT, point, study_of, three_stages, wait_until

from flowbo import node

SCRIPT = """
import os, signal, threading
from flowbo import Output, Study, node

ATTACK = "</script><img src=x onerror='window.injected = 1'>"

class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")

@node(cost=1, params={"option": [ATTACK, "=1+1", "[bold]"], "x": (0, 1)}, name="<script>", version="1")
def stage(option, x):
    if len(done) >= 4:
        go.wait()
    done.append(x)
    open(f"done/{x}", "w").close()
    if option == "[bold]":
        raise ValueError(ATTACK)
    return Output(x, {"<i>": 2 * x}, artifact=Trap())

os.mkdir("done")
# A file would not do as the sign to go on, since the stage would then depend on it.
done, go = [], threading.Event()
signal.signal(signal.SIGUSR1, lambda *_: go.set())
study = Study([stage], direction="maximize", path="runs/<b>one & two")
for x, option in enumerate([ATTACK, "=1+1", "[bold]", ATTACK, ATTACK]):
    study.enqueue({"<script>": {"option": option, "x": x / 10}})
study.optimize(9, progress=False)
"""


@contextlib.contextmanager
def serving(project, path):
    with project.start("-m", "flowbo", "dashboard", path, "--port", 0) as process:
        try:
            yield re.search(r"http://\S+", process.stdout.readline())[0], process
        finally:
            process.kill()


def test_a_running_study_updates_in_place_and_text_stays_text(project, browser):
    project.write("main.py", SCRIPT)
    with project.start() as tuner, contextlib.ExitStack() as stack:
        stack.callback(tuner.kill)
        wait_until(lambda: len(list(project.folder.glob("done/*"))) == 4)
        address, _ = stack.enter_context(serving(project, "runs"))
        page, problems = browser.new_page(), []
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
        page.goto(address)
        page.get_by_text("<b>one & two").click()
        page.locator("#running", has_text="x=0.4").wait_for()
        page.locator("#timeline .point").first.wait_for(state="attached")
        assert (page.inner_text("#runs"), page.inner_text("#best")) == ("4", "0.3")
        project.run("-m", "flowbo", "status", "runs/<b>one & two")
        assert "Running <script>(option=</script>" in project.output
        page.click("#decisions summary")
        page.evaluate("window.stayed = true")

        tuner.send_signal(signal.SIGUSR1)
        page.get_by_text("Stopped because the budget is spent").wait_for()
        page.locator("#runs", has_text="9").wait_for()
        page.locator("#progress .point").nth(4).wait_for()
        assert page.evaluate("[window.stayed, window.injected, document.querySelector('#decisions').open]") == [
            True,
            None,
            True,
        ]
        assert page.locator("img").count() == 0
        assert "onerror" in page.inner_text(".ranking")
        assert problems == []
    assert not (project.folder / "unpickled").exists()


def test_it_listens_only_at_home_checks_the_host_and_serves_no_file(project):
    study_of(three_stages(), path=project.folder / "study").evaluate(POINT)
    study_of(three_stages(), path=project.folder / "private").evaluate(POINT)
    files = {file: file.read_bytes() for file in project.folder.rglob("*") if file.is_file()}
    with serving(project, "study") as (address, process):
        port = urlsplit(address).port
        links = [link for link in psutil.net_connections() if link.pid == process.pid]
        assert {tuple(link.laddr) for link in links} == {("127.0.0.1", port)}

        def status(path, method="GET", **headers):
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                connection.request(method, path, headers=headers)
                return connection.getresponse().status

        assert [status("/state", Host=host) for host in (f"localhost:{port}", "127.0.0.1:1", "localhost")] == [200] * 3
        assert {status("/state", Host=host) for host in ("example.invalid", f"localhost.invalid:{port}", "")} == {403}
        assert {
            status(path) for path in ("/journal.sqlite", "/../study/journal.sqlite", "/state?study=../private")
        } == {404}
        assert status("/", "POST") == 501
        project.run("-m", "flowbo", "dashboard", "study", "--port", port, code=1)
        assert "--port 0" in project.log
    assert {file: file.read_bytes() for file in project.folder.rglob("*") if file.is_file()} == files


@pytest.mark.parametrize("port", [0, 99999])
def test_a_wrong_path_or_port_is_one_line(project, port):
    project.run("-m", "flowbo", "dashboard", "." if port else "absent", "--port", port, code=1)
    assert project.log.count("\n") == 1


def test_the_page_follows_a_study_from_an_empty_folder_to_a_stopped_server(project, browser):
    project.write(
        "main.py",
        """
        import time
        from flowbo import Study, node
        stage = node(cost=1, params={"x": (0, 1)}, name="stage")(lambda x: x if x < 1 else time.sleep(600))
        study = Study([stage], direction="maximize", path="study")
        for x in (0.25, 0.5, 1):
            study.enqueue({"stage": {"x": x}})
        study.optimize(progress=False)
        """,
    )
    (folder := project.folder / "study").mkdir()
    with serving(project, "study") as (address, server):
        page = browser.new_page()
        page.set_default_timeout(90_000)
        page.goto(address)
        page.get_by_text("There is no study here yet").wait_for()
        with project.start() as tuner:
            try:
                page.locator("#running", has_text="x=1").wait_for()
                page.locator("#progress .point").nth(1).wait_for()
            finally:
                tuner.kill()
        page.locator("#state", has_text="was killed").wait_for()
        assert "The last run ended at" in page.inner_text("#state") and "Tuning" not in page.inner_text("#state")

        edited = study_of([node(cost=1, params={"x": (0, 1)}, name="stage")(lambda x: -x)], path=folder)
        page.get_by_text("has since been built with other code").wait_for()
        assert (page.inner_text("#runs"), page.inner_text("#best")) == ("2", "0.5")
        edited.evaluate({"stage": {"x": 0.75}})
        page.locator("#state", has_text="set aside 2 earlier runs").wait_for()
        assert (page.inner_text("#runs"), page.inner_text("#best")) == ("1", "-0.75")

        (folder / "journal.sqlite").write_bytes(b"not a journal" * 999)
        page.locator("#notice", has_text="journal.sqlite").wait_for()
        fresh = browser.new_page()
        fresh.goto(address)
        fresh.locator("#notice", has_text="journal.sqlite").wait_for()
        server.kill()
        page.locator("#notice", has_text="does not answer").wait_for()
        assert "The numbers below are from" in page.inner_text("#notice")


def test_an_update_keeps_zoom_focus_and_selection_and_cards_do_not_wait_for_figures(project, browser):
    stage = node(cost=1, params={"x": (0, 9)}, name="stage")(lambda x: x if x < 8 else int("oops") if x < 9 else 1 / 0)
    study = study_of([stage], path=project.folder / "study")

    def run(*values):
        for x in values:
            with contextlib.suppress(ValueError, ZeroDivisionError):
                study.evaluate({"stage": {"x": x}})

    run(1, 2, 3, 9)
    with serving(project, "study") as (address, _):
        page = browser.new_page()
        page.set_default_timeout(90_000)
        page.goto(address)
        page.locator("#timeline .point").first.wait_for(state="attached")
        page.locator("#parameters").scroll_into_view_if_needed()
        box = page.locator("#parameters .nsewdrag").bounding_box()
        page.mouse.move(box["x"] + 50, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 150, steps=4)
        page.mouse.up()
        page.wait_for_function("document.querySelector('#parameters').zoomed.size === 2")
        page.click("#failure-4 summary")
        page.evaluate("getSelection().selectAllChildren(document.querySelector('.ranking tr:last-child'))")
        look = """() => [document.activeElement.parentNode.id, document.querySelector('#failure-4').open,
            String(getSelection()),
            ...['xaxis', 'yaxis'].map(axis => document.querySelector('#parameters').layout[axis].range)]"""
        before = page.evaluate(look)
        assert before[:2] == ["failure-4", True] and before[2]
        run(8.1, 8.2, 0.5, 7)
        page.locator("#failure-5").wait_for()
        page.locator("#parameters .point").nth(8).wait_for(state="attached")
        assert page.evaluate(look) == before
        page.evaluate("getSelection().removeAllRanges()")
        page.locator(".ranking tr").nth(5).wait_for()

        page.route(re.compile("only=(figures|findings)"), lambda route: None)
        run(7.5)
        page.locator("#best", has_text="7.5").wait_for()


@contextlib.contextmanager
def behind_a_proxy(address):
    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.startswith("/proxy/8765/"):
                return self.send_error(404)
            with contextlib.suppress(OSError), urllib.request.urlopen(address + self.path[12:]) as answer:
                self.send_response(200)
                self.send_header("Content-Type", answer.headers["Content-Type"])
                self.end_headers()
                self.wfile.write(answer.read())
            return None

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}/proxy/8765/"
        finally:
            proxy.shutdown()


def test_a_folder_of_studies_is_a_sortable_table_also_behind_a_proxy(project, browser):
    for name, count in (("a", 8), ("b", 1), ("c", 3)):
        study = study_of(three_stages(), path=project.folder / name)
        for turn in range(count):
            study.evaluate(point(c=turn / 10))
    with serving(project, ".") as (address, _), behind_a_proxy(address) as proxied:
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.set_default_timeout(90_000)
        page.goto(proxied)
        page.get_by_role("button", name="Runs").click()
        assert labels(page, "#studies a") == ["b", "c", "a"]
        page.get_by_role("button", name="Runs").click()
        study.evaluate(POINT)
        page.get_by_role("cell", name="6", exact=True).wait_for()
        assert labels(page, "#studies a") == ["a", "c", "b"]
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.get_by_role("link", name="c").click()
        page.locator("#progress .point").first.wait_for()
        page.get_by_text("All studies").click()
        page.locator("#studies").wait_for()
        assert page.url == proxied
