"""The notebooks run, and draw."""

import json

import nbclient
import nbformat
import pytest

from tests.manual.pages import NOTEBOOKS, file_name


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=file_name)
def test_a_notebook_runs_and_draws(notebook, tmp_path):
    document = nbformat.read(notebook, as_version=4)
    nbclient.NotebookClient(document, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/svg+xml" in json.dumps([cell.get("outputs") for cell in document.cells])
