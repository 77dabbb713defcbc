"""The stored form of an aligner: one safetensors file, with a model for each pair of languages.

Each vector is named for its model's number and its field, as in `0.jumps`. Version 2 holds the
counts at every level of detail, in rows that are read when a text needs them, and the link network
of a supervised aligner. Version 1 held a list of word pairs, which is read whole.
"""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.lexicon_counts import LexiconCounts, StoredLexiconCounts
from tensorparse.alignment.words.link_network import LinkNetwork
from tensorparse.alignment.words.model import AlignmentModel
from tensorparse.alignment.words.vocabulary import StemmedVocabulary
from tensorparse.formats.disk_columns import Column
from tensorparse.formats.tensor_files import TensorFormat, pack_json, unpack_json
from tensorparse.formats.text import FilePath

T = TypeVar("T")

FORMAT = TensorFormat("tensorparse aligner", "saved aligner", version=2)

#: A vector of at most so many entries is read at once, so a small aligner lets go of its file.
_HELD_ENTRIES = 2**18


class StoredAligners(NamedTuple):
    """Models from the pivot to each other component, in order."""

    models: Sequence[AlignmentModel]
    pivot: int
    max_length: int


def write_models(path: FilePath, stored: StoredAligners) -> None:
    settings = [len(stored.models), stored.pivot, stored.max_length]
    columns: dict[str, Column] = {"settings": pack_json(settings)}
    for number, model in enumerate(stored.models):
        columns |= _prefixed(f"{number}.", _columns(model))
    FORMAT.write_columns(path, columns)


def read_models(path: FilePath, device: torch.device) -> StoredAligners:
    """What `write_models` wrote, in this release or an earlier one."""
    columns: Mapping[str, Column]
    if FORMAT.header(path)["version"] == "1":
        header, columns = FORMAT.read(path)
        count, pivot, max_length = json.loads(header["settings"])
    else:
        _, on_disk = FORMAT.open(path)
        columns = {
            name: column[:] if len(column) <= _HELD_ENTRIES else column
            for name, column in on_disk.items()
        }
        count, pivot, max_length = unpack_json(columns["settings"][:])
    models = [_model(_under(f"{number}.", columns), device) for number in range(count)]
    return StoredAligners(models, pivot, max_length)


def _columns(model: AlignmentModel) -> dict[str, Column]:
    lexicon = model.lexicon
    columns: dict[str, Column] = {
        "source_words": pack_json(lexicon.source.words),
        "target_words": pack_json(lexicon.target.words),
        "source_frequencies": lexicon.source.frequencies,
        "target_frequencies": lexicon.target.frequencies,
        "likeness": lexicon.likeness,
        "jumps": model.jumps.flatten(),
        "orientations": model.orientations,
        "unlinked": model.unlinked,
    }
    if model.network is not None:
        columns |= _prefixed("network.", model.network.weights())
    return columns | _prefixed("level.", lexicon.links.columns())


def _model(columns: Mapping[str, Column], device: torch.device) -> AlignmentModel:
    def tensor(name: str) -> Tensor:
        return columns[name][:].to(device)

    def vocabulary(side: str) -> StemmedVocabulary:
        words = unpack_json(columns[f"{side}_words"][:])
        return StemmedVocabulary(words, tensor(f"{side}_frequencies"))

    source, target = vocabulary("source"), vocabulary("target")
    links: LexiconCounts | StoredLexiconCounts
    if "word_pairs" in columns:
        links = LexiconCounts(source, target, tensor("word_pairs"), tensor("counts"))
    else:
        links = StoredLexiconCounts(source, target, _under("level.", columns), device)
    weights = {name: column[:] for name, column in _under("network.", columns).items()}
    return AlignmentModel(
        Lexicon(links, tensor("likeness")),
        tensor("jumps").view(2, -1),
        tensor("orientations"),
        tensor("unlinked"),
        LinkNetwork.of_weights(weights, device) if weights else None,
    )


def _prefixed(prefix: str, named: Mapping[str, T]) -> dict[str, T]:
    return {prefix + name: value for name, value in named.items()}


def _under(prefix: str, named: Mapping[str, T]) -> dict[str, T]:
    """The inverse of `_prefixed`."""
    own = (name for name in named if name.startswith(prefix))
    return {name.removeprefix(prefix): named[name] for name in own}
