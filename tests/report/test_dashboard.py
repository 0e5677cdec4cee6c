import contextlib
import http.client
import re
from urllib.parse import urlsplit

import psutil
import pytest
from support import POINT, study_of, three_stages, wait_until

SCRIPT = """
import os, time
from flowbo import Output, Study, node

ATTACK = "</script><img src=x onerror='window.injected = 1'>"

class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")

@node(cost=1, params={"option": [ATTACK, "=1+1", "[bold]"], "x": (0, 1)}, name="<script>", version="1")
def stage(option, x):
    while not os.path.exists("go") and len(os.listdir("done")) >= 4:
        time.sleep(0.02)
    open(f"done/{x}", "w").close()
    if option == "[bold]":
        raise ValueError(ATTACK)
    return Output(x, {"<i>": 2 * x}, artifact=Trap())

os.mkdir("done")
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

        (project.folder / "go").touch()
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
