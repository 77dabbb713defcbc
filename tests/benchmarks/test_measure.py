"""The benchmarks' shared measurements measure the right process and the right package."""

import importlib
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "scripts" / "benchmarks"


@pytest.fixture
def measure(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("measure")


@pytest.fixture
def release(tmp_path):
    package = tmp_path / "old" / "tensorparse"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("SECONDS = 6.0")
    (package / "__main__.py").write_text("import sys; print('old', *sys.argv[1:])")
    return package.parent


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reset the peak")
def test_the_peak_is_that_of_the_run_and_not_of_an_earlier_one(measure):
    large = measure.once(lambda: len(b"x" * 200_000_000))
    small = measure.once(lambda: len(b"x" * 50_000_000))
    assert large.result == 200_000_000
    assert small.extra_bytes <= 60e6
    assert large.peak_bytes > small.peak_bytes + 100e6


def test_compare_runs_each_version_of_the_package(measure, release, capsys):
    claimed_time = "getattr(__import__('tensorparse'), 'SECONDS', 2.0)"
    assert measure.compare("work", eval, claimed_time, beside=release) == [2.0, 6.0]
    assert "2.00 s; old: 6.00 s, 3.00 times as long" in capsys.readouterr().out


def test_a_command_runs_under_the_release(measure, release):
    assert measure.command("align", 3, release=release).result == "old align 3\n"


def test_a_folder_without_the_package_is_refused(measure, tmp_path, capsys):
    with pytest.raises(SystemExit):
        measure.arguments(None).parse_args(["--beside", str(tmp_path)])
    assert "holds no tensorparse package" in capsys.readouterr().err
