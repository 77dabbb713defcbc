"""The saved state of a long run: one safetensors file, replaced whole."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.tensor_files import TensorFile, TensorFormat
from tensorparse.formats.tensor_files import fingerprint as fingerprint
from tensorparse.formats.text import FilePath
from tensorparse.runtime.processes import gather, is_first_process, wait_for_all


def _outline_and_tensors(file: TensorFile) -> Iterable[object]:
    return [file.header.get("state"), *(file.tensors[name] for name in sorted(file.tensors))]


FORMAT = TensorFormat("tensorparse checkpoint", "checkpoint", summed=_outline_and_tensors)


class Checkpoint:
    """Saves and restores the state of one run, and refuses the state of any other.

    `run` says what makes the run what it is: its settings, and a `fingerprint` of each input.
    A state is a tensor, a JSON value, or dicts, lists and tuples of states, so an optimizer's
    `state_dict()` is one. With `path=None`, nothing is saved and nothing is found.
    """

    def __init__(self, path: FilePath | None, run: Mapping[str, Any]) -> None:
        self.path = None if path is None else Path(path)
        self.run = json.loads(json.dumps(run, default=str))

    def save(self, state: Any) -> None:
        """Replace the file by `state`. Among several processes, only the first one writes."""
        if self.path is None or not is_first_process():
            return
        tensors: dict[str, Tensor] = {}
        outline = json.dumps(_pack(state, tensors))
        FORMAT.write(self.path, tensors, run=json.dumps(self.run), state=outline)

    def load(self, device: torch.device | str = "cpu") -> Any:
        """The state last saved, or None if there is none yet. Every process must call this."""
        if self.path is None:
            return None
        # Waiting for each other also keeps the first process from writing before all have looked.
        found = gather(self.path.exists())
        if not any(found):
            return None
        if not all(found):
            raise InputError(f"{self.path}: only some of the processes can see this checkpoint")
        header, tensors = FORMAT.read(self.path)
        wait_for_all()
        saved_run = _saved_run(header, self.path)
        changes = [
            f"{name} was {saved_run.get(name)} and is now {self.run.get(name)}"
            for name in sorted(saved_run.keys() | self.run.keys())
            if saved_run.get(name) != self.run.get(name)
        ]
        if changes:
            raise InputError(
                f"{self.path} is the checkpoint of another run: {'; '.join(changes)}. "
                "Remove it, or name another checkpoint, to start afresh"
            )
        on_device = {name: tensor.to(device) for name, tensor in tensors.items()}
        return _unpack(json.loads(header["state"]), on_device)

    def remove(self) -> None:
        """Delete the file, if there is one."""
        if self.path is not None and is_first_process():
            self.path.unlink(missing_ok=True)


def _saved_run(header: dict[str, str], path: Path) -> dict[str, Any]:
    try:
        run = json.loads(header["run"])
    except (KeyError, ValueError):
        run = None
    if not isinstance(run, dict):
        raise FormatError("the checkpoint is damaged: it does not say what run it is of", path)
    return run


def _pack(state: Any, tensors: dict[str, Tensor]) -> Any:
    """A JSON outline of `state`, whose tensors are moved to `tensors`."""
    if isinstance(state, Tensor):
        name = str(len(tensors))
        tensors[name] = state
        return {"tensor": name}
    if isinstance(state, Mapping):
        return {"dict": [_pack(list(entry), tensors) for entry in state.items()]}
    if isinstance(state, tuple):
        return {"tuple": _pack(list(state), tensors)}
    if isinstance(state, list):
        return [_pack(part, tensors) for part in state]
    return state


def _unpack(outline: Any, tensors: dict[str, Tensor]) -> Any:
    match outline:
        case {"tensor": name}:
            return tensors[name]
        case {"dict": entries}:
            return dict(_unpack(entries, tensors))
        case {"tuple": parts}:
            return tuple(_unpack(parts, tensors))
        case list():
            return [_unpack(part, tensors) for part in outline]
    return outline
