"""The saved state of a long run: one safetensors file, replaced whole."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.text import FilePath, replace_atomically
from tensorparse.runtime.processes import gather, is_first_process

FORMAT = "tensorparse checkpoint"
VERSION = 1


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
        header = {"format": FORMAT, "version": str(VERSION), "run": json.dumps(self.run)}
        header |= {"state": outline, "checksum": _checksum(outline, tensors)}
        with replace_atomically(self.path) as draft:
            draft.write_bytes(safetensors.torch.save(tensors, header))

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
        header, tensors = self._read(self.path)
        gather(None)
        saved_run = json.loads(header["run"])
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
        if self.path is not None and is_first_process():
            self.path.unlink(missing_ok=True)

    @staticmethod
    def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = file.metadata() or {}
                names = file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}
        except (safetensors.SafetensorError, OSError) as error:
            raise FormatError(f"not a checkpoint, or a damaged one ({error})", path) from None
        if header.get("format") != FORMAT:
            raise FormatError("a safetensors file, but not a checkpoint", path)
        if (version := header.get("version")) != str(VERSION):
            raise FormatError(
                f"the checkpoint has format version {version}, and this release reads {VERSION}",
                path,
            )
        try:
            intact = header["checksum"] == _checksum(header["state"], tensors)
            intact &= isinstance(json.loads(header["run"]), dict)
        except (KeyError, ValueError):
            intact = False
        if not intact:
            raise FormatError("the checkpoint is damaged: it does not match its checksum", path)
        return header, tensors


def fingerprint(parts: Iterable[object]) -> str:
    """A short digest of a stream of tensors, and of values whose `repr` tells them apart.

    >>> fingerprint(["a b", "c"]) == fingerprint(["a", "b c"])
    False
    """
    digest = hashlib.blake2b(digest_size=8)
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(f"{part.dtype}{tuple(part.shape)}".encode())
            flat = part.detach().cpu().contiguous().reshape(-1)
            digest.update(flat.view(torch.uint8).numpy().data if len(flat) else b"")
        else:
            digest.update(repr(part).encode("utf-8", "surrogatepass") + b"\0")
    return digest.hexdigest()


def _checksum(outline: str, tensors: dict[str, Tensor]) -> str:
    return fingerprint([outline, *(tensors[name] for name in sorted(tensors))])


def _pack(state: Any, tensors: dict[str, Tensor]) -> Any:
    """A JSON outline of `state`, whose tensors are moved to `tensors`."""
    if isinstance(state, Tensor):
        name = str(len(tensors))
        tensors[name] = state.detach().cpu().clone(memory_format=torch.contiguous_format)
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
