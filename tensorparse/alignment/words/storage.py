"""The stored form of an aligner: one safetensors file, with a model for each pair of languages."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.model import AlignmentModel
from tensorparse.alignment.words.vocabulary import Vocabulary
from tensorparse.errors import FormatError
from tensorparse.formats.text import FilePath, replace_atomically
from tensorparse.runtime.checkpoints import fingerprint

FORMAT = "tensorparse aligner"
VERSION = 1

_VOCABULARIES = ("source", "target")
_OF_THE_LEXICON = ("word_pairs", "counts", "likeness")
_OF_THE_MODEL = ("jumps", "orientations", "unlinked")


class Stored(NamedTuple):
    """Models from the pivot to each other component, in order."""

    models: Sequence[AlignmentModel]
    pivot: int
    max_length: int


def write_models(path: FilePath, stored: Stored) -> None:
    tensors: dict[str, Tensor] = {}
    for number, model in enumerate(stored.models):
        parts = {name: getattr(model.lexicon, name) for name in _OF_THE_LEXICON}
        parts |= {name: getattr(model, name) for name in _OF_THE_MODEL}
        for side in _VOCABULARIES:
            vocabulary = getattr(model.lexicon, side)
            text = bytearray(json.dumps(vocabulary.words), "ascii")
            parts[f"{side}_words"] = torch.frombuffer(text, dtype=torch.uint8)
            parts[f"{side}_frequencies"] = vocabulary.frequencies
        tensors |= {f"{number}.{name}": part.cpu().clone() for name, part in parts.items()}
    tensors = {name: tensor.contiguous() for name, tensor in tensors.items()}
    settings = json.dumps([len(stored.models), stored.pivot, stored.max_length])
    header = {"format": FORMAT, "version": str(VERSION), "settings": settings}
    header["checksum"] = _checksum(settings, tensors)
    with replace_atomically(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, header))


def read_models(path: FilePath, device: torch.device) -> Stored:
    open(path, "rb").close()  # Its errors name the file, and those of safetensors do not.
    try:
        with safetensors.safe_open(path, "pt") as file:
            header, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise FormatError(f"not a saved aligner, or a damaged one ({error})", path) from None
    if header.get("format") != FORMAT:
        raise FormatError("a safetensors file, but not a saved aligner", path)
    if (version := header.get("version")) != str(VERSION):
        raise FormatError(
            f"the aligner has format version {version}, and this release reads {VERSION}", path
        )
    if header.get("checksum") != _checksum(header.get("settings"), tensors):
        raise FormatError("the aligner is damaged: it does not match its checksum", path)
    count, pivot, max_length = json.loads(header["settings"])
    return Stored([_model(tensors, number, device) for number in range(count)], pivot, max_length)


def _model(tensors: dict[str, Tensor], number: int, device: torch.device) -> AlignmentModel:
    def part(name: str) -> Tensor:
        return tensors[f"{number}.{name}"].to(device)

    source, target = (
        Vocabulary(
            json.loads(tensors[f"{number}.{side}_words"].numpy().tobytes()),
            part(f"{side}_frequencies"),
        )
        for side in _VOCABULARIES
    )
    lexicon = Lexicon(source, target, *map(part, _OF_THE_LEXICON))
    return AlignmentModel(lexicon, *map(part, _OF_THE_MODEL))


def _checksum(settings: str | None, tensors: dict[str, Tensor]) -> str:
    return fingerprint([settings, *(x for name in sorted(tensors) for x in (name, tensors[name]))])
