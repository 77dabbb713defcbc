"""Running the manual's shell examples in bash.

In an `sh` block every command must succeed. In a `console` block each command follows `$ `, and the
lines under it are what it prints: standard output and then standard error, with `...` for any text.
`$ cat NAME` of a file that does not exist yet makes the file from those lines.
"""

import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

from tests.manual import sample_files
from tests.manual.pages import ROOT

#: These install software, run this suite or measure speed. Only the paths they name are checked.
_NOT_RUN = re.compile(r"scripts/(benchmarks/|test\b|demo\b|manual\b)|^pip |^\.venv/|^git ")

# The commands are those of the interpreter that runs the tests, whatever the PATH holds.
_PRELUDE = f"""
set -euo pipefail
python() {{ {shlex.quote(sys.executable)} "$@"; }}
tensorparse() {{ python -m tensorparse "$@"; }}
torchrun() {{
  python -m torch.distributed.run --master-addr 127.0.0.1 --master-port "$FREE_PORT" "$@"
}}
"""


def run_script(code, folder):
    """Run each command, and return all that they printed."""
    return "".join(run(command, folder) for command in code.replace("\\\n", " ").splitlines())


def run_session(code, folder):
    before, *entries = re.split(r"^\$ ", code.replace("\\\n", " "), flags=re.MULTILINE)
    assert not before, "a console block starts with `$ `"
    for entry in entries:
        command, _, shown = entry.partition("\n")
        shown_file = re.fullmatch(r"cat (\S+)", command)
        if shown_file and not Path(folder, shown_file[1]).exists():
            Path(folder, shown_file[1]).write_text(shown, "utf-8")
            continue
        printed = run(command, folder)
        if shown.strip():
            pattern = ".*".join(map(re.escape, shown.strip().split("...")))
            assert re.fullmatch(pattern, printed.strip(), re.DOTALL), f"$ {command}\n{printed}"


def run(command, folder):
    """Run one command line, and return what it printed."""
    words = shlex.split(command, comments=True)
    if _NOT_RUN.search(command):
        for word in words:
            if word.startswith(("scripts/", "tests/")):
                assert (ROOT / word.partition("::")[0]).exists(), command
        return ""
    for before, word in zip(["", *words], words, strict=False):
        if before not in (">", "--output", "--save"):
            sample_files.make(word, folder)
    line = re.sub(r"(?<!\S)scripts/", lambda _: shlex.quote(f"{ROOT}/scripts/"), command)
    finished = subprocess.run(
        ["bash", "-c", _PRELUDE + line],
        cwd=folder,
        env=_environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    printed = (finished.stdout + finished.stderr).decode()
    assert finished.returncode == 0, f"$ {command}\n{printed}"
    # A carriage return writes over its line, as a progress bar does on a terminal.
    return "\n".join(line.rpartition("\r")[2] for line in printed.split("\n"))


def _environment():
    """This checkout's package, on one thread. The processes of torchrun meet on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    return os.environ | {
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
        "FREE_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    }
