"""The notebooks run and draw, and are stored with their outputs."""

import json

import nbclient
import nbformat
import pytest

from tests.manual.pages import NOTEBOOKS, file_name


def cells_with_output(document):
    return [
        cell.source
        for cell in document.cells
        if any(output.get("name") != "stderr" for output in cell.get("outputs", []))
    ]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=file_name)
def test_a_notebook_runs_and_is_stored_with_its_outputs(notebook, tmp_path):
    stored, fresh = (nbformat.read(notebook, as_version=4) for _ in range(2))
    nbclient.execute(fresh, cwd=tmp_path)
    assert cells_with_output(stored) == cells_with_output(fresh), "run scripts/manual --refresh"
    for document in stored, fresh:
        assert "image/svg+xml" in json.dumps([cell.get("outputs") for cell in document.cells])
