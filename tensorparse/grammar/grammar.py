"""`Grammar`: a generalized multitext grammar whose weights are a parameter."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, cast

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor, nn

from tensorparse.errors import InputError
from tensorparse.formats.features import Features
from tensorparse.formats.grammar_file import GrammarFile, GrammarOptions
from tensorparse.formats.grammars import given_weights, read_grammar, with_start
from tensorparse.formats.native_writer import native_lines
from tensorparse.formats.nltk import convert_nltk
from tensorparse.formats.plf import FeatureLattice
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
from tensorparse.tensors.devices import require_float64
from tensorparse.tensors.ragged import ranges, starts_of, where_true
from tensorparse.views.grammar_table import grammar_html

_ROWS_SHOWN = 40


class Grammar(nn.Module):
    """Productions of any number of components, each with a log weight.

    >>> grammar = Grammar.from_string('''
    ...     V / V -> "moy" / "wash"  [3]
    ...     V / V -> "moy" / "clean" [1]
    ... ''')
    >>> grammar.normalized().log_weights.exp().round(decimals=2).tolist()
    [0.75, 0.25]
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
        #: The productions as written; `table[p]` is a `Production`.
        self.table = table
        #: The link at the root of every derivation.
        self.start = tuple(start)
        #: The parameter, with an entry for each production.
        self.log_weights = nn.Parameter(log_weights.detach().clone())
        #: The productions' named features, if they have any.
        self.features = features
        #: The weights that the grammar was read with, if any, under cdec's names.
        self.feature_weights = None if feature_weights is None else dict(feature_weights)
        #: Which productions apply only to spans that start at the first word.
        self.glue = torch.zeros_like(log_weights, dtype=torch.bool) if glue is None else glue
        #: The most source words that a production other than glue covers.
        self.max_span = max_span
        #: The factor on the scores of a lattice's arcs.
        self.lattice_weight = lattice_weight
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
        if start is None:
            start = table.labels[0].link
        elif isinstance(start, str):
            start = (start,) * table.components
        return cls(table, weights.log(), start)

    @classmethod
    def from_nltk(cls, grammar: Any, *, start: str | None = None) -> Self:
        """The grammar that an `nltk.CFG` or an `nltk.PCFG` holds, whatever its labels are.

        A label that is neither a string nor an integer becomes its `str`. As in a file, a
        production that is listed twice counts twice.
        """
        contents = convert_nltk(grammar)
        return cls(*(contents if start is None else with_start(contents, start)))

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        format: str | None = None,
        encoding: str | None = None,
        weights: FilePath | Mapping[str, float] | None = None,
        start: str | Link | None = None,
        glue: bool | Literal["all"] = False,
        glue_grammar: FilePath | None = None,
        max_span: int | None = None,
        pass_through: bool = False,
    ) -> Self:
        """Read a native, NLTK or Hiero grammar; `format` overrides what the content shows.

        `weights` weighs the productions' features, from a file of `name value` lines or a dict.
        `start` takes the place of the file's start symbol. Productions other than glue cover at
        most `max_span` source words.

        For a Hiero grammar, `glue` adds `S -> X` and `S -> S X`. It does so for every label if it
        is `"all"`, or if no rule is for `X`. `glue_grammar` is a file of glue rules, such as
        Joshua's. `pass_through` lets any input word be copied as an `X`.
        """
        options = GrammarOptions(
            weights=given_weights(weights, encoding),
            start=start,
            glue=glue,
            glue_grammar=glue_grammar,
            max_span=max_span,
            pass_through=pass_through,
            encoding=encoding,
        )
        return cls(*read_grammar(read_lines(path, encoding), display_name(path), format, options))

    @classmethod
    def from_string(
        cls,
        text: str,
        *,
        format: str | None = None,
        weights: FilePath | Mapping[str, float] | None = None,
        start: str | Link | None = None,
        glue: bool | Literal["all"] = False,
        max_span: int | None = None,
        pass_through: bool = False,
    ) -> Self:
        """What `load` gives for a file that holds `text`."""
        options = GrammarOptions(
            given_weights(weights), start, glue, max_span=max_span, pass_through=pass_through
        )
        return cls(*read_grammar(split_lines(text), None, format, options))

    def save(self, path: FilePath) -> None:
        """Write the grammar in the native format, compressed for a `.gz`, `.bz2` or `.xz`."""
        with write_atomically(path) as file:
            file.writelines(f"{line}\n" for line in native_lines(self._contents()))

    def to_string(self) -> str:
        """The text that `save` writes."""
        return "".join(f"{line}\n" for line in native_lines(self._contents()))

    @property
    def components(self) -> int:
        """How many components the productions have: 1 for a CFG, 2 for a Hiero grammar."""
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
        # The peaks start from a finite value, since -inf less -inf would be NaN.
        peaks = log_weights.new_full((len(self.table.labels),), torch.finfo(log_weights.dtype).min)
        peaks.scatter_reduce_(0, lhs, log_weights, "amax")
        shifted = log_weights - peaks[lhs]
        # A link's best production adds 1 to its total, unless all its weights are 0.
        totals = torch.zeros_like(peaks).index_add(0, lhs, shifted.exp()).clamp(min=1)
        contents = self._contents()._replace(log_weights=shifted - totals.log()[lhs])
        return type(self)(*contents)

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
        """What `repr` shows between the brackets: the size and the start link."""
        return f"{len(self):,} productions, start {format_link(self.start)}"

    def _repr_html_(self) -> str:
        return grammar_html(self._contents(), _ROWS_SHOWN)

    def _contents(self) -> GrammarFile:
        """The arguments of `__init__`, which are also what a file holds."""
        return GrammarFile(*(getattr(self, field) for field in GrammarFile._fields))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """What `to`, `float` and the like call. A device without float64 raises a `TypeError`."""
        try:
            super()._apply(fn, recurse)
        except TypeError:
            require_float64(fn(self.glue).device, "a grammar of listed productions")
            raise
        self._follow_log_weights()
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        # With `assign=True`, the parameter becomes a tensor that may be on another device.
        super()._load_from_state_dict(*arguments, **options)
        self._follow_log_weights()

    def _follow_log_weights(self) -> None:
        """Keep the other tensors on the parameter's device, without making them buffers."""
        device = self.log_weights.device
        if self.table.lhs.device != device:
            self.table = self.table.to(device)
        self.glue = self.glue.to(device)
        self.features = None if self.features is None else self.features.to(device)


def children_where(
    table: ProductionTable, is_wanted: list[bool]
) -> tuple[Int64[Tensor, " wanted"], Int64[Tensor, " wanted"]]:
    """The production and the symbol of each child that its pattern marks.

    `is_wanted` has an entry for each child of the first pattern, then of the second, and so on.
    """
    pattern_sizes = table.lhs.new_tensor([len(pattern.terminals) for pattern in table.patterns])
    productions, entries = ranges(starts_of(pattern_sizes)[table.pattern], table.offsets.diff())
    is_kept = table.lhs.new_tensor(is_wanted, dtype=torch.bool)[entries]
    return productions[is_kept], table.symbols[is_kept]


def _words_in(table: ProductionTable, component: int) -> frozenset[Name]:
    is_word_there = []
    for arrays, terminals in table.patterns:
        listed = {index for piece in arrays[component] for index in piece}
        for index, terminal in enumerate(terminals, 1):
            is_word_there.append(terminal and index in listed)
    _, symbols = children_where(table, is_word_there)
    return frozenset(table.words[word] for word in where_true(symbols.bincount() > 0).tolist())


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
