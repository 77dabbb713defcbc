"""A language model that stays on disk until it is used."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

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

    @cached_property
    def model(self) -> LanguageModel:
        """On a CPU its tensors stay in their file, and any other device gets a copy."""
        return LanguageModel._from_columns(self.columns, self.name).to(self.device)

    def save(self, path: FilePath) -> None:
        """Write the file that `LanguageModel.load` reads, without reading the model into memory."""
        is_version_1 = "keys" not in self.columns
        columns = with_join_tensors(self.columns, None) if is_version_1 else self.columns
        FORMAT.write_columns(path, columns)
