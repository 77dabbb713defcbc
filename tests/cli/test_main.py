import errno
import os
import signal
import subprocess
import sys

import pytest

import tensorparse
from tensorparse.cli import options
from tensorparse.cli.main import COMMANDS


def test_help_and_version_do_not_import_torch():
    program = (
        "import sys; from tensorparse.cli.main import COMMANDS, main\n"
        "lines = [['--help'], ['--version'], *([name, '--help'] for name in COMMANDS)]\n"
        "sys.exit(any([main(line) for line in lines]) or 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"tensorparse {tensorparse.__version__}\n" in done.stdout
    assert all(f"Usage: tensorparse {name} " in done.stdout for name in COMMANDS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent", "g"], "error: absent: No such file or directory"),
        (["g", "absent"], "error: absent: No such file or directory"),
        (["g", "."], "error: .: Is a directory"),
        (["faulty", "g"], "error: faulty, line 2: the weight -1 is negative"),
        (["g", "g", "g"], "error: there are 2 input files"),
        (["g", "g", "--device", "abacus"], "error: --device abacus cannot be used"),
        (["g", "g", "--encoding", "klingon"], "error: g: there is no text encoding"),
        (["g", "g", "--timeout", "nan"], "error: --timeout must be a positive"),
        (["-", "-"], "error: standard input (-) can stand for only one"),
    ],
)
def test_an_error_is_one_line(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g").write_text("S -> 'a'")
    (tmp_path / "faulty").write_text("S -> 'a'\nS -> 'b' [-1]")
    result = cli("parse", *arguments)
    assert (result.status, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert result.stderr.startswith(message)


def test_a_warning_is_one_line(cli, tmp_path):
    (tmp_path / "g").write_text("S -> 'é'", "utf-8")
    result = cli("parse", tmp_path / "g", "-", stdin=b"\xe9\n")
    assert result.lines == ["(S é)"] and result.stderr.count("\n") == 1
    assert result.stderr.startswith("warning: standard input, line 1: ")


def test_ctrl_c_ends_quietly(cli, monkeypatch):
    monkeypatch.setattr(options, "require_readable", lambda _: signal.default_int_handler(2, None))
    assert cli("parse", "g", "-") == (130, "", "")


@pytest.mark.skipif(sys.platform == "win32", reason="needs pipes that can be polled")
def test_a_live_pipe_is_answered_in_utf8_and_closing_it_ends_quietly(tmp_path):
    (tmp_path / "g").write_text("S -> '語'", "utf-8")
    with subprocess.Popen(
        [sys.executable, "-m", "tensorparse", "parse", tmp_path / "g", "-"],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    ) as process:
        process.stdin.write("語\n".encode())
        assert process.stdout.readline().decode() == "(S 語)\n"
        process.stdout.close()
        process.stdin.write("語\n".encode())
        assert (process.wait(), process.stderr.read()) == (141, b"")


def test_a_full_disk_and_a_lack_of_memory_are_named(cli, tmp_path, monkeypatch):
    def fail(error):
        def failing(*_):
            raise error

        return failing

    (tmp_path / "g").write_text("S -> 'a'")
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdout, "write", fail(OSError(errno.ENOSPC, "No space left")))
        result = cli("parse", tmp_path / "g", "-", stdin="a")
    assert result == (1, "", "error: standard output: No space left\n")
    monkeypatch.setattr(options, "require_readable", fail(MemoryError("Unable to allocate 1 GiB")))
    assert cli("parse", "g", "-").stderr == "error: out of memory: Unable to allocate 1 GiB\n"
