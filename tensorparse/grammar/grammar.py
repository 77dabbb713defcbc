"""`Grammar`: a generalized multitext grammar whose weights are a parameter."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, Self, cast

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from tensorparse.errors import InputError
from tensorparse.formats.features import Features
from tensorparse.formats.grammars import read_grammar
from tensorparse.formats.native_writer import native_lines
from tensorparse.formats.plf import FeatureLattice
from tensorparse.formats.rules import GrammarFile
from tensorparse.formats.text import (
    FilePath,
    display_name,
    normalize,
    read_lines,
    split_lines,
    write_atomically,
)
from tensorparse.grammar import unknown_words
from tensorparse.grammar.sampling import sample_multitrees
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link, Name, Production, format_link
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import ranges
from tensorparse.views.tables import grammar_html

_ROWS_SHOWN = 40


class Grammar(nn.Module):
    """Productions of any number of components, each with a log weight.

    >>> grammar = Grammar.from_string('''
    ...     V / V -> "moy" / "wash"  [3]
    ...     V / V -> "moy" / "clean" [1]
    ... ''')
    >>> grammar.normalized().log_weights.exp().round(decimals=2).tolist()
    [0.75, 0.25]

    Attributes:
        table: the productions as written; `table[p]` is a `Production`.
        log_weights: the parameter, with an entry for each production.
        start: the link at the root of every derivation.
        features: the productions' named features, if they have any.
        feature_weights: the weights file that the grammar was read with, if any.
        glue: which productions apply only to spans that start at the first word.
        max_span: the most source words that any other production covers.
        lattice_weight: the factor on the scores of a lattice's arcs.
    """

    def __init__(
        self,
        table: ProductionTable,
        log_weights: Float[Tensor, " P"],
        start: Link,
        features: Features | None = None,
        feature_weights: Mapping[str, float] | None = None,
        glue: Bool[Tensor, " P"] | None = None,
        max_span: int | None = None,
        lattice_weight: float = 1.0,
    ) -> None:
        super().__init__()
        if not len(table):
            raise InputError("the grammar has no productions")
        if log_weights.dim() != 1 or not log_weights.is_floating_point():
            raise InputError("log_weights must be a vector of floating-point numbers")
        for name, given in ("log_weights", log_weights), ("features", features), ("glue", glue):
            if given is not None and len(given) != len(table):
                raise InputError(f"{name} has {len(given)} entries for {len(table)} productions")
        if not bool((log_weights < math.inf).all()):
            raise InputError("log_weights holds NaN or +inf")
        if len(start) != table.components or all(name is None for name in start):
            raise InputError(f"start must be an active link of {table.components} components")
        if max_span is not None and max_span < 1:
            raise InputError(f"max_span must be at least 1, not {max_span}")
        self.table, self.start = table, tuple(start)
        self.log_weights = nn.Parameter(log_weights.detach().clone())
        self.features = features
        self.feature_weights = None if feature_weights is None else dict(feature_weights)
        self.glue = torch.zeros_like(log_weights, dtype=torch.bool) if glue is None else glue
        self.max_span, self.lattice_weight = max_span, lattice_weight
        self._vocabularies: dict[int, frozenset[Name]] = {}
        self._follow_log_weights()

    @classmethod
    def from_productions(
        cls,
        productions: Iterable[Production],
        weights: Tensor | Sequence[float] | None = None,
        start: Link | str | None = None,
    ) -> Self:
        """A grammar built in code. `weights` are plain weights, not logs, and 1 by default.

        The first left-hand side starts, unless `start` gives a link or one name for all of it.
        """
        table = _with_composed_accents(ProductionTable.from_productions(productions))
        if not len(table):
            raise InputError("the grammar has no productions")
        if not (isinstance(weights, Tensor) and weights.is_floating_point()):
            given = [1.0] * len(table) if weights is None else weights
            weights = torch.as_tensor(given, dtype=torch.float64)
        if weights.shape != (len(table),) or not bool(((weights >= 0) & weights.isfinite()).all()):
            raise InputError(f"weights must be {len(table)} finite numbers, none of them negative")
        start = (start,) * table.components if isinstance(start, str) else start
        return cls(table, weights.log(), table.labels[0].link if start is None else start)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        format: str | None = None,
        encoding: str | None = None,
        weights: FilePath | Mapping[str, float] | None = None,
        glue: bool = False,
        max_span: int | None = None,
        pass_through: bool = False,
    ) -> Self:
        """Read a native, NLTK or Hiero grammar; `format` overrides what the content shows.

        `weights` weighs the productions' features, from a file of `name value` lines or a dict.
        For a Hiero grammar, `glue` adds `S -> X` and `S -> S X`, and `pass_through` lets any input
        word be copied as an `X`. Productions other than glue cover at most `max_span` source words.
        """
        contents = read_grammar(
            read_lines(path, encoding),
            display_name(path),
            format=format,
            weights=weights,
            glue=glue,
            pass_through=pass_through,
            encoding=encoding,
        )
        return cls(*(contents if max_span is None else contents._replace(max_span=max_span)))

    @classmethod
    def from_string(
        cls,
        text: str,
        *,
        format: str | None = None,
        weights: FilePath | Mapping[str, float] | None = None,
        glue: bool = False,
        max_span: int | None = None,
        pass_through: bool = False,
    ) -> Self:
        """What `load` gives for a file that holds `text`."""
        contents = read_grammar(
            split_lines(text), format=format, weights=weights, glue=glue, pass_through=pass_through
        )
        return cls(*(contents if max_span is None else contents._replace(max_span=max_span)))

    def save(self, path: FilePath) -> None:
        """Write the grammar in the native format, gzipped if `path` ends in `.gz`."""
        with write_atomically(path) as file:
            file.writelines(f"{line}\n" for line in native_lines(self._contents()))

    def to_string(self) -> str:
        """The text that `save` writes."""
        return "".join(f"{line}\n" for line in native_lines(self._contents()))

    @property
    def components(self) -> int:
        return self.table.components

    def __len__(self) -> int:
        return len(self.table)

    def forward(self) -> Float[Tensor, " P"]:
        """The log weights, for wrappers such as DistributedDataParallel that must see a call."""
        return self.log_weights.clone()

    def normalized(self) -> Self:
        """A new grammar in which the weights of each left-hand link's productions sum to 1.

        A link with gaps is another link than the same one without. Weights of 0 stay 0.
        """
        log_weights, lhs = self.log_weights.detach(), self.table.lhs
        peaks = log_weights.new_full((len(self.table.labels),), torch.finfo(log_weights.dtype).min)
        shifted = log_weights - peaks.scatter_reduce(0, lhs, log_weights, "amax")[lhs]
        # A link's best production adds 1 to its total, unless all its weights are 0.
        totals = torch.zeros_like(peaks).index_add(0, lhs, shifted.exp()).clamp(min=1)
        return type(self)(*self._contents()._replace(log_weights=shifted - totals.log()[lhs]))

    def sample(
        self, n: int, generator: torch.Generator | None = None, *, max_nodes: int = 10_000
    ) -> list[Multitree]:
        """Generate `n` multitrees from `normalized()`, each with its log probability as score.

        A derivation that outgrows `max_nodes`, or meets a link with no production, is drawn
        again. `glue` and `max_span` concern parsing, and do not apply.
        """
        if n < 0 or max_nodes < 1:
            raise InputError("n must not be negative, and max_nodes must be positive")
        probabilities = self.normalized().log_weights.detach().exp()
        return sample_multitrees(self.table, probabilities, self.start, n, generator, max_nodes)

    def vocabulary(self, component: int = 0) -> frozenset[Name]:
        """The words that the productions have in one component."""
        if component not in self._vocabularies:
            self._vocabularies[component] = _words_in(self.table, component)
        return self._vocabularies[component]

    def known_word(self, component: int, word: str) -> str:
        """The terminal that stands for `word`: itself, unless the grammar has word classes."""
        return unknown_words.known_word(word, cast("frozenset[str]", self.vocabulary(component)))

    def arc_weights(self, lattice: Lattice) -> Float[Tensor, " arcs"]:
        """The log weights that a lattice's arcs have under this grammar."""
        if isinstance(lattice, FeatureLattice) and self.feature_weights is not None:
            return lattice.features.dot(self.feature_weights)
        scores = lattice.log_weights
        return torch.where(scores == -math.inf, scores, scores * self.lattice_weight)

    def extra_repr(self) -> str:
        return f"{len(self):,} productions, start {format_link(self.start)}"

    def _repr_html_(self) -> str:
        return grammar_html(self._contents(), _ROWS_SHOWN)

    def _contents(self) -> GrammarFile:
        return GrammarFile(*(getattr(self, field) for field in GrammarFile._fields))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        self._follow_log_weights()
        return self

    def _follow_log_weights(self) -> None:
        """Keep the other tensors on the parameter's device, without making them buffers."""
        device = self.log_weights.device
        if self.table.lhs.device != device:
            self.table = self.table.to(device)
        self.glue = self.glue.to(device)
        self.features = None if self.features is None else self.features.to(device)


def _words_in(table: ProductionTable, component: int) -> frozenset[Name]:
    wanted = []
    for arrays, terminals in table.patterns:
        listed = {index for piece in arrays[component] for index in piece}
        wanted += [terminal and index in listed for index, terminal in enumerate(terminals, 1)]
    sizes = (len(pattern.terminals) for pattern in table.patterns)
    starts = table.lhs.new_tensor(list(accumulate(sizes, initial=0)))
    _, slots = ranges(starts[table.pattern], table.offsets.diff())
    symbols = table.symbols[table.lhs.new_tensor(wanted, dtype=torch.bool)[slots]]
    return frozenset(table.words[word] for word in symbols.bincount().nonzero()[:, 0].tolist())


def _with_composed_accents(table: ProductionTable) -> ProductionTable:
    """Inputs are matched in NFC, so a word in any other form could never match."""
    words = [normalize(word) if isinstance(word, str) else word for word in table.words]
    if words == table.words:
        return table
    composed = dict(zip(table.words, words, strict=True))
    return ProductionTable.from_productions(
        Production(
            production.lhs,
            production.arrays,
            [
                child if isinstance(child, tuple) else replace(child, word=composed[child.word])
                for child in production.children
            ],
        )
        for production in table
    )
