"""The stored form of an aligner: one safetensors file, with a model for each pair of languages."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.model import AlignmentModel
from tensorparse.alignment.words.vocabulary import StemmedVocabulary
from tensorparse.formats.tensor_files import TensorFormat, pack_json, unpack_json
from tensorparse.formats.text import FilePath

FORMAT = TensorFormat("tensorparse aligner", "saved aligner")

_VOCABULARIES = ("source", "target")
_OF_THE_LEXICON = ("word_pairs", "counts", "likeness")
_OF_THE_MODEL = ("jumps", "orientations", "unlinked")


class StoredAligners(NamedTuple):
    """Models from the pivot to each other component, in order."""

    models: Sequence[AlignmentModel]
    pivot: int
    max_length: int


def write_models(path: FilePath, stored: StoredAligners) -> None:
    """Each tensor is named for its model's number and its field, as in `0.counts`."""
    tensors: dict[str, Tensor] = {}
    for number, model in enumerate(stored.models):
        parts = {name: getattr(model.lexicon, name) for name in _OF_THE_LEXICON}
        parts |= {name: getattr(model, name) for name in _OF_THE_MODEL}
        for side in _VOCABULARIES:
            vocabulary = getattr(model.lexicon, side)
            parts[f"{side}_words"] = pack_json(vocabulary.words)
            parts[f"{side}_frequencies"] = vocabulary.frequencies
        tensors |= {f"{number}.{name}": part for name, part in parts.items()}
    settings = json.dumps([len(stored.models), stored.pivot, stored.max_length])
    FORMAT.write(path, tensors, settings=settings)


def read_models(path: FilePath, device: torch.device) -> StoredAligners:
    """What `write_models` wrote."""
    header, tensors = FORMAT.read(path)
    count, pivot, max_length = json.loads(header["settings"])
    return StoredAligners(
        [_model(tensors, number, device) for number in range(count)], pivot, max_length
    )


def _model(tensors: dict[str, Tensor], number: int, device: torch.device) -> AlignmentModel:
    def part(name: str) -> Tensor:
        return tensors[f"{number}.{name}"].to(device)

    source, target = (
        StemmedVocabulary(
            unpack_json(tensors[f"{number}.{side}_words"]),
            part(f"{side}_frequencies"),
        )
        for side in _VOCABULARIES
    )
    lexicon = Lexicon(source, target, *map(part, _OF_THE_LEXICON))
    return AlignmentModel(lexicon, *map(part, _OF_THE_MODEL))
