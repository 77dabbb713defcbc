import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import tensorparse as tp
from tests.estimation.cases import AMBIGUOUS, SENTENCES
from tests.estimation.two_processes import command, results


def test_two_processes_on_loopback_give_the_result_of_one(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    one.mkdir(), two.mkdir()
    (tmp_path / "grammar.cfg").write_text(AMBIGUOUS)
    (tmp_path / "text").write_text("\n".join(SENTENCES))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # These are the variables that torchrun sets.
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    group |= {"OMP_NUM_THREADS": "1"}
    group |= {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.estimation.two_processes", two],
            cwd=Path(__file__).parents[2],
            env=os.environ | group | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        expected, status = results(one), command(one)
        messages = [worker.communicate(timeout=600)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [status] + [worker.returncode for worker in workers] == [0, 0, 0], messages

    first, second = (json.loads((two / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    assert first == {name: pytest.approx(row, abs=1e-10) for name, row in expected.items()}
    torch.testing.assert_close(*(tp.Grammar.load(f / "new").log_weights for f in (one, two)))
    assert [text.count("2 of 9 inputs had no parse") for text in messages] == [2, 0]
