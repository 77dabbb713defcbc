"""The output sides of productions, as a program of joins for a language model.

An output side such as `a b X1 c X2` is read from the left. It opens with a phrase (`a b`), and each
*step* appends one piece of a child and the phrase after it (`X1 c`, then `X2`). An output with gaps
has several pieces, and each opens with a phrase of its own.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple, Protocol

import torch
from einops import rearrange
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.formats.arpa import UNKNOWN
from tensorparse.grammar.binarization import gathered_children
from tensorparse.sparse.items import take
from tensorparse.structures.production import Name
from tensorparse.structures.table import Pattern, ProductionTable
from tensorparse.tensors.ragged import ranges, sum_by, where_true


class OutputAlgebra(Protocol):
    """Pieces of output as integer states, and what joining two of them gives and scores."""

    empty: int
    word_states: Int64[Tensor, " words"]
    word_scores: Float64[Tensor, " words"]

    def word_ids(self, words: Iterable[str]) -> list[int]: ...

    def join(
        self, firsts: Int64[Tensor, " pairs"], seconds: Int64[Tensor, " pairs"]
    ) -> tuple[Int64[Tensor, " pairs"], Float64[Tensor, " pairs"]]: ...


class OutputSteps(NamedTuple):
    """Piece `source` of the child at `place` among an edge's cells goes on piece `target`.

    A rule that has no more steps has the place -1, where the child is `NO_ITEM`.
    """

    place: Int64[Tensor, " rules"]
    source: Int64[Tensor, " rules"]
    target: Int64[Tensor, " rules"]
    chooses: Int64[Tensor, " rules"]  # 1 if no earlier step has used this child
    phrase: Int64[Tensor, " rules"]  # the state of the words after the child

    @classmethod
    def of(cls, table: Int64[Tensor, "rules fields"]) -> "OutputSteps":
        """The columns of a table. It is kept in rows so that one gather fetches a whole step."""
        return cls(*table.unbind(1))


class _ListedStep(NamedTuple):
    """The fields of `OutputSteps` that a pattern fixes."""

    place: int
    source: int
    target: int
    chooses: bool


class _ListedWord(NamedTuple):
    child: int
    phrase: int
    position: int  # in its phrase


_IDLE_STEP = _ListedStep(place=-1, source=0, target=0, chooses=False)


class _OutputProgram(NamedTuple):
    """What a pattern does in one component."""

    steps: list[_ListedStep]
    words: list[_ListedWord]


class OutputSides(NamedTuple):
    """The programs of some rules in one component."""

    openings: Int64[Tensor, "rules pieces"]  # the state of each piece's first phrase
    steps: Int64[Tensor, "steps rules fields"]  # the fields of `OutputSteps`
    log10_probs: Float64[Tensor, " rules"]  # of the phrases alone
    unknown_words: Float64[Tensor, " rules"]

    def at(self, rules: Int64[Tensor, " chosen"]) -> "OutputSides":
        """The programs of some of the rules."""
        return OutputSides(
            self.openings[rules],
            self.steps[:, rules].contiguous(),
            self.log10_probs[rules],
            self.unknown_words[rules],
        )


@lru_cache(maxsize=2**16)
def _program(
    pattern: Pattern, inputs: tuple[int, ...], component: int, earlier: tuple[int, ...]
) -> _OutputProgram:
    """Opening phrases are numbered `~piece`, and the others by their step."""
    links = [child for child in gathered_children(pattern, inputs) if not pattern.terminals[child]]
    chosen = {index - 1 for d in earlier for piece in pattern.arrays[d] for index in piece}
    used: Counter[int] = Counter()
    program = _OutputProgram([], [])
    for target, piece in enumerate(pattern.arrays[component]):
        phrase, position = ~target, 0
        for child in (index - 1 for index in piece):
            if pattern.terminals[child]:
                program.words.append(_ListedWord(child, phrase, position))
                position += 1
            else:
                phrase, position = len(program.steps), 0
                step = _ListedStep(links.index(child), used[child], target, child not in chosen)
                program.steps.append(step)
                chosen.add(child)
                used[child] += 1
    return program


def output_sides(
    table: ProductionTable,
    inputs: tuple[int, ...],
    component: int,
    earlier: tuple[int, ...],
    algebra: OutputAlgebra,
    words: Sequence[Name],
) -> OutputSides:
    """The sides of `table`, whose terminals index `words`. The `earlier` components run first."""
    tensor, count = table.lhs.new_tensor, len(table)
    present = torch.bincount(table.pattern, minlength=len(table.patterns)).sign()
    program_of_rule = (present.cumsum(0) - 1).index_select(0, table.pattern)
    patterns = [table.patterns[number] for number in where_true(present).tolist()]
    programs = [_program(pattern, inputs, component, earlier) for pattern in patterns]
    pieces = max([1, *(len(pattern.arrays[component]) for pattern in patterns)])
    length = max([0, *(len(program.steps) for program in programs)])

    # A row for each word of each rule.
    sizes = [len(program.words) for program in programs]
    starts = list(accumulate(sizes, initial=0))
    rules, entries = ranges(*take((tensor(starts), tensor(sizes)), program_of_rule))
    listed = tensor([word for program in programs for word in program.words]).view(-1, 3)
    children, phrases, positions = take(listed.T.contiguous().unbind(), entries)
    symbols = table.symbols.index_select(0, table.offsets.index_select(0, rules) + children)
    ids = _word_ids(algebra, words, symbols)

    # A rule's phrases lie in one row: the openings from the last to the first, and then the steps'.
    phrases = rules * (pieces + length) + pieces + phrases
    states = rules.new_full((count * (pieces + length),), algebra.empty)
    gains = algebra.word_scores.index_select(0, ids)
    # Phrases grow a word at a time, all of them together.
    for position in range(int(positions.max()) + 1 if len(positions) else 0):
        now = where_true(positions == position)
        growing = phrases.index_select(0, now)
        added = algebra.word_states.index_select(0, ids.index_select(0, now))
        joined, scores = algebra.join(states.index_select(0, growing), added)
        states.scatter_(0, growing, joined)
        gains.index_add_(0, now, scores)
    openings, after_steps = states.view(count, pieces + length).split([pieces, length], 1)

    padded = [program.steps + [_IDLE_STEP] * (length - len(program.steps)) for program in programs]
    steps = tensor(padded).view(len(programs), length, len(_IDLE_STEP))
    steps = torch.cat([steps.index_select(0, program_of_rule), after_steps[..., None]], 2)
    return OutputSides(
        openings=openings.flip(1),
        steps=rearrange(steps, "rule step field -> step rule field"),
        log10_probs=sum_by(rules, gains, count),
        unknown_words=sum_by(rules, (ids == UNKNOWN).double(), count),
    )


def _word_ids(
    algebra: OutputAlgebra, words: Sequence[Name], symbols: Int64[Tensor, " words"]
) -> Int64[Tensor, " words"]:
    """The algebra's id for each of `words[symbols]`. Each distinct one is looked up once."""
    used = where_true(torch.bincount(symbols) > 0)
    ids = symbols.new_tensor(algebra.word_ids(str(words[symbol]) for symbol in used.tolist()))
    return symbols.new_zeros(len(words)).index_copy_(0, used, ids).index_select(0, symbols)
