"""A trained model as a directory of text and safetensors files.

`model.json` holds the format version, the settings and a checksum of every file except the weights,
which may be edited. It is read first, so a newer or a damaged model is refused before it is used.

Version 2 sorts and indexes the fragments, so that they can stay on disk, and its preprocessing has
`split_unspaced`. The fragments of version 1 are read into memory and put in that form.

In version 3 the fragments may have gaps, and there may be networks or labelled productions. A model
that has none of these is still written as version 2.
"""

import json
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import FormatError, InputError
from tensorparse.formats.atomic_files import FilePath, write_directory_atomically
from tensorparse.formats.disk_columns import (
    naming_the_file,
    open_columns,
    write_columns,
)
from tensorparse.formats.numbers import read_weights, write_weights
from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.formats.tensor_files import file_checksum
from tensorparse.formats.text import read_lines
from tensorparse.ngrams.stored_model import StoredLanguageModel
from tensorparse.translation.extraction.fragments import Fragments
from tensorparse.translation.extraction.multiforest import Limits
from tensorparse.translation.model import Direction, TranslationModel
from tensorparse.translation.neural.networks import Networks
from tensorparse.translation.neural.storage import read_network_file, write_network_file
from tensorparse.translation.syntactic.productions import LabelledProductions

FORMAT, VERSION = "tensorparse translation model", 3
MANIFEST = "model.json"
_PRODUCTIONS = "productions.safetensors"
_VOCABULARY, _FRAGMENTS, _ALIGNER = (
    "vocabulary.json",
    "fragments.safetensors",
    "aligner.safetensors",
)


def require_free(path: FilePath, overwrite: bool) -> None:
    """Refuse a place that holds anything, unless that is a model and `overwrite` is set."""
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{os.fspath(path)} exists and is not a directory")
    if not folder.exists() or not (names := sorted(file.name for file in folder.iterdir())):
        return
    if MANIFEST not in names:
        raise InputError(f"{os.fspath(path)} exists, and is neither empty nor a model")
    if not overwrite:
        raise InputError(f"{os.fspath(path)} already holds a model; give --overwrite to replace it")
    own = (MANIFEST, _VOCABULARY, _FRAGMENTS, _ALIGNER, "language-model.", "networks.", "weights.")
    if foreign := [name for name in names if not name.startswith((*own, _PRODUCTIONS))]:
        raise InputError(
            f"{os.fspath(path)} holds {foreign[0]}, which is no part of a model and would be lost"
        )


def write_model(
    model: TranslationModel, networks: Mapping[int, Networks], path: FilePath, overwrite: bool
) -> None:
    """`networks` are those of the model, by their input component."""
    require_free(path, overwrite)
    with naming_the_file(path), write_directory_atomically(path, overwrite=overwrite) as folder:
        (folder / _VOCABULARY).write_text(json.dumps(model.fragments.vocabulary, indent=0), "ascii")
        write_columns(folder / _FRAGMENTS, model.fragments.columns)
        model.aligner.save(folder / _ALIGNER)
        if model.productions is not None:
            model.productions.save(folder / _PRODUCTIONS)
        for component, language_model in enumerate(model.language_models):
            language_model.save(folder / _language_model_file(component))
        for component, own in networks.items():
            write_network_file(own, folder / _network_file(component))
        checksums = {file.name: _checksum(file) for file in sorted(folder.iterdir())}
        for direction, weights in model.weights.items():
            write_weights(weights, folder / _weights_file(direction))
        manifest = {
            "format": FORMAT,
            "version": VERSION if model.fragments.fan_out > 1 else 2,
            "preprocessing": asdict(model.preprocessing),
            "limits": asdict(model.limits),
            "language_models": len(model.language_models),
            "tuned": [{"inputs": d, "features": list(w)} for d, w in model.weights.items()],
            "checksums": checksums,
        }
        for component, own in networks.items():
            write_weights(own.search_weights, folder / _weights_file((component,), ".search"))
            write_weights(own.final_weights, folder / _weights_file((component,), ".final"))
        if networks:
            manifest["version"] = VERSION
            manifest["networks"] = [
                {"input": d, "search": list(own.search_weights), "final": list(own.final_weights)}
                for d, own in networks.items()
            ]
        if model.productions is not None:
            manifest["version"] = VERSION
        manifest["checksum"] = _own_checksum(manifest)
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", "ascii")


def read_model(path: FilePath, device: torch.device) -> TranslationModel:
    folder = Path(path)
    manifest = _read_manifest(folder)
    for name, checksum in manifest["checksums"].items():
        if _checksum(_required(folder / name)) != checksum:
            raise FormatError("the model is damaged: this file has changed", folder / name)
    weights = {}
    for tuned in manifest["tuned"]:
        direction = tuple(tuned["inputs"])
        weights[direction] = _weights_of(tuned["features"], folder / _weights_file(direction))
    vocabulary = json.loads("".join(read_lines(folder / _VOCABULARY)))
    files = [folder / _language_model_file(d) for d in range(manifest["language_models"])]
    productions = None
    if _PRODUCTIONS in manifest["checksums"]:
        productions = LabelledProductions.load(folder / _PRODUCTIONS, vocabulary)
    return TranslationModel(
        Preprocessing(**manifest["preprocessing"]),
        PivotAligner.load(folder / _ALIGNER, device),
        Limits(**manifest["limits"]),
        Fragments.open(vocabulary, folder / _FRAGMENTS),
        [StoredLanguageModel(open_columns(file), file, device) for file in files],
        weights,
        device,
        productions,
    )


def read_networks(
    path: FilePath, device: torch.device, own: nn.Module | None
) -> dict[int, Networks]:
    """Those of a model that `read_model` has checked. `own` is as for `read_network_file`."""
    folder, networks = Path(path), {}
    for entry in _read_manifest(folder).get("networks", ()):
        component = entry["input"]
        networks[component] = Networks(
            *read_network_file(folder / _network_file(component), device, own),
            _weights_of(entry["search"], folder / _weights_file((component,), ".search")),
            _weights_of(entry["final"], folder / _weights_file((component,), ".final")),
        )
    if own is not None and not networks:
        raise InputError(f"{folder} was trained without networks, so load takes none")
    return networks


def _weights_of(features: Sequence[str], file: Path) -> dict[str, float]:
    weights = read_weights(_required(file))
    if missing := [name for name in features if name not in weights]:
        raise FormatError(f"the model is damaged: {missing[0]} has no weight", file)
    if unknown := [name for name in weights if name not in features]:
        raise FormatError(f"the model has no feature named {unknown[0]}", file)
    return weights


def _read_manifest(folder: Path) -> dict[str, Any]:
    file = folder / MANIFEST
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such directory")
    if not file.is_file():
        raise FormatError(f"not a model, or a damaged one: it has no {MANIFEST}", folder)
    try:
        manifest = json.loads("\n".join(read_lines(file, "utf-8")))
    except (json.JSONDecodeError, RecursionError) as error:
        raise FormatError(f"the model is damaged: this is not JSON ({error})", file) from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise FormatError("this does not describe a translation model", file)
    if isinstance(version := manifest.get("version"), int) and version > VERSION:
        raise FormatError(
            f"the model has format version {version}, which is newer than this release reads "
            f"({VERSION}); upgrade tensorparse",
            file,
        )
    if manifest.pop("checksum", None) != _own_checksum(manifest):
        raise FormatError("the model is damaged: this file has changed", file)
    return manifest


def _required(file: Path) -> Path:
    if not file.is_file():
        raise FormatError("the model is damaged: this file is missing", file)
    return file


def _checksum(file: Path) -> str:
    """Text is summed line by line, since version control and editors change line ends."""
    if file.suffix != ".json":
        return file_checksum(file)
    text = "\n".join(read_lines(file, "utf-8")).strip()
    return f"{zlib.crc32(text.encode()):08x}"


def _own_checksum(manifest: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(manifest, sort_keys=True).encode()):08x}"


def _language_model_file(component: int) -> str:
    return f"language-model.{component}.safetensors"


def _network_file(component: int) -> str:
    return f"networks.{component}.safetensors"


def _weights_file(direction: Direction, use: str = "") -> str:
    return f"weights.{'+'.join(map(str, direction))}{use}.txt"
