"""A language model that stays on disk until it is used."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import Column
from tensorparse.ngrams.join_tables import with_join_tensors
from tensorparse.ngrams.language_model import FORMAT, LanguageModel


@dataclass(frozen=True, eq=False)
class StoredLanguageModel:
    """The tensors of `LanguageModel.save`, and what an error calls them."""

    columns: Mapping[str, Column]
    name: FilePath
    device: torch.device

    @classmethod
    def open(cls, path: FilePath, device: torch.device) -> "StoredLanguageModel":
        """A file from `save`, which is checked now."""
        _, columns = FORMAT.open(path)
        return cls(columns, path, device)

    @cached_property
    def model(self) -> LanguageModel:
        """On a CPU its tensors stay in their file, and any other device gets a copy."""
        return LanguageModel._from_columns(self.columns, self.name).to(self.device)

    def save(self, path: FilePath) -> None:
        """Write the file that `LanguageModel.load` reads, without reading the model into memory."""
        columns = self.columns
        if "keys" not in columns:  # They are just estimated, or from a file of version 1.
            columns = with_join_tensors(columns, Path(path).parent)
        FORMAT.write_columns(path, columns)
