import io
import sys
from typing import NamedTuple

import pytest

from tensorparse.cli.main import main


class Result(NamedTuple):
    status: int
    stdout: str
    stderr: str

    @property
    def lines(self):
        return self.stdout.split("\n")[:-1]


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run `tensorparse` in this process: `cli("parse", grammar, "-", stdin="a b\\n")`."""

    def run(*arguments, stdin=""):
        encoded = stdin if isinstance(stdin, bytes) else stdin.encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(encoded)))
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Result(status, *capsys.readouterr())

    return run
