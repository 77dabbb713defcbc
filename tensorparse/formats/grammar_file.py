"""What a grammar file holds in any format, and the options for reading one."""

from typing import Literal, NamedTuple

from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.formats.features import Features
from tensorparse.formats.text import FilePath
from tensorparse.structures.production import Link
from tensorparse.structures.table import ProductionTable


class GrammarFile(NamedTuple):
    """Everything that a grammar file holds. `Grammar` says what each field means."""

    table: ProductionTable
    log_weights: Float[Tensor, " productions"]
    start: Link
    features: Features | None = None
    feature_weights: dict[str, float] | None = None
    glue: Bool[Tensor, " productions"] | None = None
    max_span: int | None = None
    lattice_weight: float = 1.0


class GrammarOptions(NamedTuple):
    """How a grammar file is read. `Grammar.load` says what each field means."""

    weights: dict[str, float] | None = None
    start: str | Link | None = None
    glue: bool | Literal["all"] = False
    glue_grammar: FilePath | None = None
    max_span: int | None = None
    pass_through: bool = False
    encoding: str | None = None

    @property
    def is_for_hiero(self) -> bool:
        """Whether any option adds rules, which only a Hiero grammar can take."""
        return bool(self.glue or self.pass_through or self.glue_grammar is not None)


def rewrites(table: ProductionTable, link: Link) -> bool:
    """Whether some production has `link` on its left-hand side."""
    return any(table.labels[label].link == link for label in table.lhs.unique().tolist())
