import io

import pytest

from tensorparse.runtime.progress import progress_bar


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("wanted", [False, True])
def test_a_bar_shows_only_when_wanted_and_on_a_terminal(monkeypatch, terminal, wanted):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr("sys.stderr", stream := Stream())
    with progress_bar(wanted, "counting", 3, "lines") as bar:
        bar.update(3)
    assert ("counting" in stream.getvalue()) == (terminal and wanted)
