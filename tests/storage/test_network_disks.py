"""One writer and any readers, where locks cannot be trusted and hosts cannot see each other's processes."""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest
from support import POINT, history, point, study_of, three_stages, wait_until

import flowbo
from flowbo.storage import disk

SCRIPT = """
import os, signal, socket, sqlite3, sys, time
socket.gethostname = lambda: sys.argv[1]
from flowbo import Study, node

@node(cost=1, params={"x": (0, 1e6)}, version="1")
def make(x):
    while os.environ.get("FLOWBO_HANG") and x >= 2:
        time.sleep(0.01)
    return [x] * 1000

@node(cost=1, version="1")
def score(make):
    return make[0]

if os.environ.get("FREEZE"):
    class Freezing(sqlite3.Connection):
        def execute(self, statement, *values):
            is_writing = self.total_changes or statement != "COMMIT"
            if is_writing and statement.startswith(os.environ["FREEZE"]) and os.path.exists("armed"):
                os.remove("armed")
                # The pages of this commit are then in the file, as they would be half-way through it.
                self.execute("PRAGMA cache_size = 1")
                self.execute("INSERT INTO facts VALUES ('ballast', ?)", ["x" * 500_000])
                os.kill(os.getpid(), signal.SIGSTOP)
            return super().execute(statement, *values)

    connect = sqlite3.connect
    sqlite3.connect = lambda *given, **settings: connect(*given, **{"factory": Freezing, **settings})

study = Study([make, score], direction="maximize", path="study")
for x in range(*map(int, sys.argv[2:])):
    if x == 2 and os.environ.get("FREEZE"):
        open("armed", "w").close()
    study.evaluate({"make": {"x": x}})
"""
SHORT = {"FLOWBO_LEASE_SECONDS": "3"}


@pytest.fixture(params=["nothing", "fail"])
def locks(request, tmp_path):
    library = tmp_path / "locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("locks.c"), "-ldl"], check=True)
    return {"LD_PRELOAD": str(library), "LOCKS": request.param}


@contextlib.contextmanager
def running(project, *arguments, **environment):
    with project.start("main.py", *arguments, **environment) as process:
        try:
            yield process
        finally:
            process.kill()


def scores(project):
    with contextlib.suppress(flowbo.StorageError):
        return [run.value for run in flowbo.load(project.folder / "study").runs if run.node == "score"]
    return []


def test_the_shim_lets_two_take_one_lock_or_neither(project, locks):
    project.write(
        "main.py",
        "import fcntl\nfiles = [open('a', 'w'), open('a', 'w')]\n",
        "for file in files: fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)",
    )
    project.run(code=1)
    assert "BlockingIOError" in project.log
    project.run(code=int(locks["LOCKS"] == "fail"), **locks)


def test_a_reader_harms_no_writer_and_sees_only_whole_commits(project, locks):
    project.write("main.py", SCRIPT)
    project.write(
        "reader.py",
        """
        import flowbo
        study, seen = flowbo.load("study"), set()
        while 150 not in seen:
            values = [run.value for run in study.runs if run.node == "score"]
            assert values == list(range(len(values)))
            seen.add(len(values))
        print(len(seen))
        """,
    )
    project.run("main.py", "node1", 0, **locks)
    with project.start("reader.py", **locks) as reader:
        try:
            project.run("main.py", "node1", 150, **locks)
            output, log = reader.communicate(timeout=60)
        finally:
            reader.kill()
    assert reader.returncode == 0, log
    assert int(output) > 3


def test_a_second_writer_is_refused_and_takes_over_once_the_first_is_dead(project, locks):
    project.write("main.py", SCRIPT)
    with running(project, "node1", 3, FLOWBO_HANG="1", **locks, **SHORT):
        wait_until(lambda: scores(project) == [0, 1] and list(project.folder.glob("study/spool*")))
        project.run("main.py", "node2", 5, code=1, **locks)
        assert "another process is already writing to it" in project.log
        assert "node1" in project.log
    project.run("main.py", "node2", 5, **locks, **SHORT)
    assert scores(project) == [0, 1, 2, 3, 4]
    assert sorted(entry.name for entry in (project.folder / "study").iterdir()) == ["journal.sqlite", "outputs"]


HIDEPID = """
import os, psutil
psutil.PROCFS_PATH, kill = "proc", os.kill

def kill_as_another_user(pid, number):
    kill(pid, number)
    raise PermissionError(1, "Operation not permitted")

os.kill = kill_as_another_user
"""


@pytest.mark.skipif(sys.platform != "linux", reason="hidepid is an option of Linux's /proc.")
def test_a_writer_that_proc_hides_is_not_taken_for_dead(project):
    project.write("main.py", SCRIPT)
    project.write("second.py", HIDEPID + SCRIPT)
    (project.folder / "proc").mkdir()
    with running(project, "node1", 3, FLOWBO_HANG="1"):
        wait_until(lambda: scores(project) == [0, 1] and list(project.folder.glob("study/spool*")))
        project.run("second.py", "node1", 5, code=1)
        assert "another process is already writing to it" in project.log
    project.run("second.py", "node1", 5)
    assert scores(project) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("moment", ["COMMIT", "INSERT INTO runs"])
def test_a_writer_that_wakes_after_its_lease_can_do_no_harm(project, locks, moment):
    project.write("main.py", SCRIPT)
    with running(project, "node1", 9, FREEZE=moment, **locks, **SHORT) as frozen:
        assert os.waitpid(frozen.pid, os.WUNTRACED)[1] == signal.SIGSTOP << 8 | 0x7F
        assert scores(project) == [0, 1]
        project.run("main.py", "node2", 10, 14, **locks, **SHORT)
        files = {file: file.read_bytes() for file in (project.folder / "study").rglob("*") if file.is_file()}
        frozen.send_signal(signal.SIGCONT)
        assert "Another process has taken over" in frozen.communicate(timeout=60)[1]
    assert {file: file.read_bytes() for file in (project.folder / "study").rglob("*") if file.is_file()} == files
    assert scores(project) == [0, 1, 10, 11, 12, 13]
    with contextlib.closing(sqlite3.connect(project.folder / "study" / "journal.sqlite")) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert connection.execute("SELECT * FROM facts WHERE name = 'ballast'").fetchall() == []


@pytest.mark.parametrize("statement", ["BEGIN EXCLUSIVE", "BEGIN; SELECT * FROM runs"])
def test_another_program_that_holds_the_journal_loses_no_run(tmp_path, statement):
    study = study_of(three_stages(), path=tmp_path)
    study.evaluate(POINT)
    holder = f"import sqlite3, sys; (c := sqlite3.connect(sys.argv[1])).executescript({statement!r}); input('\\n')"
    command = [sys.executable, "-c", holder, tmp_path / "journal.sqlite"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
        program.stdout.readline()
        study.evaluate(point(a=0.9))
        assert len(flowbo.load(tmp_path).runs) == 6
        program.communicate(b"\n")
    assert history(flowbo.load(tmp_path)) == history(study)


def test_a_disk_without_hard_links_works(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("no links here")

    monkeypatch.setattr(os, "link", refuse)
    study = study_of(three_stages(), path=tmp_path / "a ? b#%20")
    assert study.evaluate(POINT) == flowbo.load(study.path).best.value


@pytest.mark.parametrize(
    ("path", "address"),
    [
        (PurePosixPath("/a b/c?d"), "file:///a%20b/c%3Fd?mode=rw"),
        (PureWindowsPath(r"C:\runs\j"), "file:///C:/runs/j?mode=rw"),
        (PureWindowsPath(r"\\server\share\j"), "file:////server/share/j?mode=rw"),
    ],
)
def test_sqlite_is_given_no_host(path, address):
    assert disk.sqlite_address(path, "mode=rw") == address


def test_a_sync_is_what_windows_and_macos_need(tmp_path, monkeypatch):
    import fcntl

    (file := tmp_path / "output").touch()
    calls, control = [], fcntl.fcntl
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append(control(descriptor, fcntl.F_GETFL) & os.O_RDWR))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    for system in ("linux", "win32", "darwin"):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", system)
            disk.sync(file)
    assert calls == [0, os.O_RDWR, "full"]
