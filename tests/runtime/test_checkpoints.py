import random
from dataclasses import replace

import pytest
import safetensors.torch
import torch

from tensorparse.errors import FormatError, InputError, TensorParseError
from tensorparse.runtime import checkpoints
from tensorparse.runtime.checkpoints import Checkpoint, fingerprint


def test_a_state_reads_back_with_its_types(tmp_path):
    weights = torch.tensor([[0.5, -torch.inf], [1, 2]], dtype=torch.bfloat16).T
    plain = {"history": [-float("inf"), 0.1], 3: (None, "é", True), "tensor": "a word"}
    checkpoint = Checkpoint(tmp_path / "run", {"seed": 1})
    assert checkpoint.load() is None
    checkpoint.save([plain, weights, weights, torch.tensor(7), torch.zeros(0)])
    restored, first, second, step, empty = checkpoint.load()
    assert restored == plain
    assert first.dtype == weights.dtype and first.equal(weights) and second.equal(weights)
    assert step == 7 and empty.shape == (0,)
    checkpoint.remove()
    assert not list(tmp_path.iterdir())


def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    Checkpoint(tmp_path / "run", {"seed": 1, "text": fingerprint(["a"])}).save(5)
    with pytest.raises(InputError, match="seed was 1 and is now 2"):
        Checkpoint(tmp_path / "run", {"seed": 2, "text": fingerprint(["a"])}).load()
    with pytest.raises(InputError, match="text was"):
        Checkpoint(tmp_path / "run", {"seed": 1, "text": fingerprint(["b"])}).load()
    assert Checkpoint(tmp_path / "run", {"text": fingerprint(["a"]), "seed": 1}).load() == 5


def test_other_files_and_versions_are_refused(tmp_path, monkeypatch):
    safetensors.torch.save_file({"a": torch.ones(1)}, tmp_path / "model")
    with pytest.raises(FormatError, match="not a checkpoint"):
        Checkpoint(tmp_path / "model", {}).load()
    with monkeypatch.context() as later:
        later.setattr(checkpoints, "FORMAT", replace(checkpoints.FORMAT, version=2))
        Checkpoint(tmp_path / "run", {}).save(1)
    with pytest.raises(FormatError, match="version 2"):
        Checkpoint(tmp_path / "run", {}).load()


def test_damage_never_gives_another_state(tmp_path):
    checkpoint = Checkpoint(tmp_path / "run", {"seed": 1})
    checkpoint.save({"step": 12, "weights": torch.arange(20.0)})
    intact, draw = checkpoint.path.read_bytes(), random.Random(0)
    for trial in range(200):
        damaged = bytearray(intact)
        damaged[draw.randrange(len(intact))] ^= 1 << draw.randrange(8)
        checkpoint.path.write_bytes(damaged if trial % 4 else intact[: draw.randrange(len(intact))])
        with pytest.raises(TensorParseError):
            checkpoint.load()
