"""Runs the Windows build under Wine, and holds it to the Linux build and to SQLite for Windows.

Usage: compare.py LINUX_BINARY FOLDER_OF_WINDOWS_PROGRAMS WINE_PREFIX [unittest's arguments]
"""

import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

LINUX_BINARY, PROGRAMS, PREFIX = (Path(argument).resolve() for argument in sys.argv[1:4])
SAMPLES = Path(__file__).resolve().parents[2] / "testdata"
LINUX = [str(LINUX_BINARY)]
WINDOWS = ["wine", str(PROGRAMS / "walmend.exe")]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}

# Each sample, with the flags that recover it.
CRASHES = {
    "crashed.wlog": [],
    "checkpoint-undo.wlog": [],
    "checkpoint-redo.wlog": [],
    "checkpoint-undo-redo.wlog": [],
    "golden/compensation.wlog": [],
    "sqlite/shop.db": [],
    "sqlite/till.db": [],
    "sqlite/flipped.db": ["--salvage"],
}


class Copy:
    """The samples in a folder of their own, and the build that works on them."""

    def __init__(self, test: unittest.TestCase, build: list[str]) -> None:
        self.build = build
        self.folder = Path(test.enterContext(tempfile.TemporaryDirectory()))
        shutil.copytree(SAMPLES, self.folder, dirs_exist_ok=True)

    def run(self, *words: str, exits: int | None = 0, by: list[str] | None = None) -> str:
        """The exit status and all output, with `/` between folders."""
        command = [*(by or self.build), *words]
        ran = subprocess.run(command, cwd=self.folder, capture_output=True, timeout=300)
        output = (ran.stdout + ran.stderr).decode().replace("\\", "/")
        assert exits in (None, ran.returncode), f"{command}: exit {ran.returncode}\n{output}"
        return f"exit {ran.returncode}\n{output}"

    def files(self) -> dict[str, bytes]:
        """Rescue files are left out: each has a random identity. Reverting checks them."""
        paths = (path for path in self.folder.rglob("*") if path.is_file())
        kept = (path for path in paths if ".rescue." not in path.name)
        return {str(path.relative_to(self.folder)): path.read_bytes() for path in kept}

    @contextmanager
    def sqlite(self, *arguments: str) -> Iterator[Callable[[str], str]]:
        command = ["wine", str(PROGRAMS / "sql.exe"), *arguments]
        with subprocess.Popen(command, cwd=self.folder, **PIPES) as program:

            def execute(sql: str) -> str:
                print(sql, file=program.stdin, flush=True)
                return program.stdout.readline().strip()

            yield execute


def revert_arguments(output: str) -> list[str]:
    return re.search(r"walmend (revert .*)", output)[1].split()


class Windows(unittest.TestCase):
    maxDiff = None

    def setUp(self) -> None:
        self.linux, self.windows = Copy(self, LINUX), Copy(self, WINDOWS)
        self.start = self.windows.files()

    def on_both(self, *words: str) -> str:
        expected = self.linux.run(*words, exits=None)
        self.assertEqual(self.windows.run(*words, exits=None), expected)
        return expected

    def assert_files(self, copy: Copy, expected: dict[str, bytes], but: str = "") -> None:
        found = copy.files()
        differing = {name for name in found | expected if found.get(name) != expected.get(name)}
        self.assertEqual(differing - {but}, set())

    def test_looking_gives_the_same_answers_and_writes_nothing(self) -> None:
        for log in CRASHES:
            self.assertRegex(self.on_both("verify", log), "^exit [34]")
            self.assertRegex(self.on_both("changes", log, "--rows"), "^exit [04]")
        self.assertIn("BEGIN", self.on_both("changes", "sqlite/shop.db", "--sql", "undo"))
        self.assertIn("exit 1", self.on_both("verify", "typed"))
        self.assert_files(self.windows, self.start)

    def test_recovery_gives_the_same_bytes_and_either_build_reverts_it(self) -> None:
        for log, flags in CRASHES.items():
            for reverter in (WINDOWS, LINUX):
                output = self.on_both("recover", log, *flags)
                self.assertIn("exit 0", output)
                # The records that recovery appends to a native log hold the time.
                is_native = log.endswith(".wlog")
                self.assert_files(self.windows, self.linux.files(), but=log if is_native else "")
                dumps = [it.run("dump", log, by=LINUX) for it in (self.linux, self.windows)]
                self.assertEqual(*(re.sub("#.*", "", dump) for dump in dumps))
                self.windows.run("verify", log)
                for copy in (self.linux, self.windows):
                    copy.run(*revert_arguments(output), by=reverter)
                    self.assert_files(copy, self.start)

    def test_recovery_into_a_copy_gives_the_same_bytes(self) -> None:
        for number, (log, flags) in enumerate(CRASHES.items()):
            self.assertIn("exit 0", self.on_both("recover", log, *flags, "--output", f"{number}"))
        self.assertIn("exit 1", self.on_both("recover", "crashed.wlog", "--output", "0"))
        self.assert_files(self.windows, self.linux.files())

    def crash_with_large_wal(self) -> None:
        """Gives both copies `large.db`, with a WAL that recovery keeps by a hard link."""
        live = Path(self.enterContext(tempfile.TemporaryDirectory()))
        with closing(sqlite3.connect(live / "large.db", isolation_level=None)) as database:
            database.executescript(
                "PRAGMA page_size = 1024; PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0;"
                "CREATE TABLE t AS SELECT randomblob(5000000)"
            )
            for copy in (self.linux, self.windows):
                subprocess.run(["cp", *live.iterdir(), copy.folder], check=True)

    def test_a_large_wal_is_kept_by_a_link(self) -> None:
        self.crash_with_large_wal()
        crashed = self.windows.files()
        self.assertIn("large.db-wal.rescue.1.log", self.on_both("recover", "large.db"))
        self.assert_files(self.windows, self.linux.files())
        self.assertIn("exit 0", self.on_both("revert", "large.db-wal.rescue.1"))
        self.assert_files(self.windows, crashed)

    def test_a_private_file_gives_private_files(self) -> None:
        # Wine shows a file's mode as an ACL. It stores a user's rights for the group too.
        for name in ("crashed.wlog", "checkpoint-undo.wlog", "checkpoint-undo.dat"):
            (self.windows.folder / name).chmod(0o644)
        (self.windows.folder / "crashed.dat").chmod(0o600)
        self.windows.run("recover", "crashed.wlog", "--output", "copy")
        self.assertIn("lost-attributes", self.windows.run("recover", "crashed.wlog"))
        self.windows.run("recover", "checkpoint-undo.wlog", "--output", "public")
        self.assertTrue((self.windows.folder / "public").stat().st_mode & 0o004)
        for name in ("copy", "crashed.wlog.rescue.1"):
            self.assertEqual((self.windows.folder / name).stat().st_mode & 0o007, 0, name)

    def test_postgresql_is_read_alike(self) -> None:
        for log in ("postgres/shop", "postgres/archive"):
            for command in ("verify", "changes"):
                self.assertRegex(self.on_both(command, log), "^exit [03]")

    def test_a_released_rescue_file_reverts(self) -> None:
        self.assertIn("exit 0", self.on_both("revert", "golden/recovered/undo.wlog.rescue.1"))
        self.assertEqual(
            self.windows.files()["golden/recovered/undo.dat"], self.start["golden/undo.dat"]
        )
        self.assert_files(self.windows, self.linux.files())

    def test_stored_names_mean_the_same_on_both(self) -> None:
        log, data = "sqlite/é ü.wlog", "golden/日本 語.dat"
        for copy, other in ((self.windows, LINUX), (self.linux, WINDOWS)):
            copy.run(
                "import",
                "typed/canonical.txt",
                "--log",
                log,
                "--data",
                data,
                "--disk",
                "stock=70,price=12",
            )
            crashed = copy.files()
            self.assertIn("../golden/日本 語.dat".encode(), crashed[log])
            copy.run("recover", log, by=other)
            self.assertNotEqual(copy.files()[data], crashed[data])
            copy.run("revert", f"{log}.rescue.1")
            self.assert_files(copy, crashed)

    def test_a_log_can_come_down_a_pipe(self) -> None:
        piped = self.start["crashed.wlog"]
        dumps = [
            subprocess.check_output([*it, "dump", "-"], input=piped) for it in (LINUX, WINDOWS)
        ]
        self.assertEqual(*dumps)

    def test_a_locked_file_is_replaced_whole_or_not_at_all(self) -> None:
        self.windows.run("recover", "crashed.wlog")
        before = self.windows.files()
        # Wine 8, like FAT, cannot rename over an open file.
        output = self.windows.run("truncate", "--compact", "crashed.wlog", exits=None)
        if output.startswith("exit 0"):
            self.assertLess(len(self.windows.files()["crashed.wlog"]), len(before["crashed.wlog"]))
        else:
            self.assertIn("NTFS", output)
        self.assert_files(self.windows, before, but="crashed.wlog")
        self.windows.run("verify", "crashed.wlog", by=LINUX)

    def test_a_database_that_sqlite_has_open_is_not_changed(self) -> None:
        for arguments in (["sqlite/shop.db"], ["sqlite/till.db"], ["sqlite/till.db", "read-only"]):
            with self.windows.sqlite(*arguments) as execute:
                self.assertEqual(execute("SELECT 1"), "1")
                before = self.windows.files()
                self.assertIn("is locked", self.windows.run("recover", arguments[0], exits=1))
                self.assert_files(self.windows, before)

    def test_a_live_database_is_read_as_of_its_last_commit(self) -> None:
        with self.windows.sqlite("sqlite/shop.db") as execute:
            self.assertEqual(execute("CREATE TABLE t (n); INSERT INTO t VALUES (7)"), "")
            self.assertEqual(execute("BEGIN; INSERT INTO t VALUES (8)"), "")
            self.assertIn("in-use", self.windows.run("verify", "sqlite/shop.db", exits=None))
            self.assertIn(
                "live-snapshot",
                self.windows.run("recover", "sqlite/shop.db", "--output", "copy.db"),
            )
            self.assertEqual(execute("COMMIT"), "")
        with self.windows.sqlite("copy.db") as execute:
            self.assertEqual(execute("SELECT n FROM t; PRAGMA integrity_check"), "7 ok")

    @contextmanager
    def held_up(self, *words: str) -> Iterator[None]:
        """A command that has started to print, and waits with its locks for the pipe to be read."""
        with subprocess.Popen([*WINDOWS, *words], cwd=self.windows.folder, **PIPES) as command:
            self.assertTrue(command.stdout.read(1))
            yield
            self.assertIsNone(command.poll(), "it printed too little to be held up")
            command.stdout.read()
        self.assertEqual(command.returncode, 0)

    @contextmanager
    def stopped_in_mid_change(self, *words: str) -> Iterator[None]:
        """A command that is frozen once it has begun its rescue file."""
        with subprocess.Popen([*WINDOWS, *words], cwd=self.windows.folder, **PIPES) as command:
            while command.poll() is None and not any(self.windows.folder.glob("*.rescue.*")):
                time.sleep(0.001)
            command.send_signal(signal.SIGSTOP)
            try:
                yield
            finally:
                command.send_signal(signal.SIGCONT)
            command.stdout.read()
        self.assertEqual(command.returncode, 0)

    def test_nobody_else_can_use_a_database_during_recovery(self) -> None:
        self.crash_with_large_wal()
        with self.stopped_in_mid_change("recover", "large.db"):
            for arguments in (["large.db"], ["large.db", "read-only"]):
                with self.windows.sqlite(*arguments) as execute:
                    self.assertIn("unable to open", execute("SELECT count(*) FROM t"))
            self.assertIn("is locked", self.windows.run("recover", "large.db", exits=1))
        with self.windows.sqlite("large.db") as execute:
            self.assertEqual(execute("SELECT count(*) FROM t"), "1")

    def test_sqlite_heeds_the_locks_of_a_snapshot(self) -> None:
        fill = "WITH r(n) AS (SELECT 1 UNION SELECT n + 1 FROM r WHERE n < 9000) SELECT n FROM r"
        checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)"
        with self.windows.sqlite("sqlite/shop.db") as execute:
            self.assertEqual(execute(f"CREATE TABLE t AS {fill}"), "")
            with self.held_up("changes", "sqlite/shop.db", "--rows", "--format", "json"):
                self.assertEqual(execute("DELETE FROM t"), "")
                self.assertRegex(execute(checkpoint), r"^1 \d+ 0$")
            self.assertEqual(execute(checkpoint), "0 0 0")


def main() -> bool:
    # The overrides stop Wine from offering to download .NET and a browser, and from making menus.
    overrides = "mscoree,mshtml,winemenubuilder.exe="
    os.environ.update(WINEPREFIX=str(PREFIX), WINEDLLOVERRIDES=overrides, WINEDEBUG="-all")
    os.environ.update(LC_ALL="C.UTF-8", TZ="UTC", DISPLAY="")
    PREFIX.mkdir(exist_ok=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "check": True}
    subprocess.run(["wineserver", "--persistent"], **quiet)
    try:
        subprocess.run(["wine", "wineboot"], **quiet)
        return unittest.main(
            argv=["compare", "-v", *sys.argv[4:]], exit=False
        ).result.wasSuccessful()
    finally:
        subprocess.run(["wineserver", "--kill"])


if __name__ == "__main__":
    sys.exit(not main())
