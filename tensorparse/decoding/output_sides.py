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
from jaxtyping import Float64, Int64
from torch import Tensor

from tensorparse.formats.arpa import UNKNOWN
from tensorparse.grammar.binarization import EMPTY as NO_CHILD
from tensorparse.grammar.binarization import binarize, input_side
from tensorparse.structures.production import Name
from tensorparse.structures.table import Pattern, ProductionTable
from tensorparse.tensors.ragged import ranges, where_true


class Algebra(Protocol):
    """Pieces of output as integer states, and what joining two of them gives and scores."""

    empty: int
    word_states: Int64[Tensor, " words"]
    word_scores: Float64[Tensor, " words"]

    def word_ids(self, words: Iterable[str]) -> list[int]: ...

    def join(self, firsts: Tensor, seconds: Tensor) -> tuple[Tensor, Tensor]: ...


class Step(NamedTuple):
    """Piece `source` of the child at `place` among the edge's cells goes on piece `target`."""

    place: int
    source: int
    target: int
    chooses: bool  # no earlier step has used this child


class Program(NamedTuple):
    """A pattern's steps in one component, and for each word its child, phrase and position."""

    steps: list[Step]
    words: list[tuple[int, int, int]]


class OutputSides(NamedTuple):
    """The programs of some rules in one component. A rule with fewer steps has the place -1."""

    openings: Int64[Tensor, "rules pieces"]
    steps: Int64[Tensor, "steps rules 5"]  # a `Step`, and the state of the phrase after it
    log10_probs: Float64[Tensor, " rules"]  # of the phrases alone
    unknown_words: Float64[Tensor, " rules"]

    def take(self, rules: Tensor) -> "OutputSides":
        openings, steps, *scores = self
        return OutputSides(
            openings[rules], steps[:, rules].contiguous(), *(s[rules] for s in scores)
        )


@lru_cache(maxsize=2**16)
def gathered(pattern: Pattern, inputs: tuple[int, ...]) -> tuple[int, ...]:
    """The children of a pattern (from 0) that the chart gathers, in its order."""
    side, sources = input_side(pattern, inputs)
    return tuple(sources[slot] for slot in binarize(side).leaves if sources[slot] != NO_CHILD)


@lru_cache(maxsize=2**16)
def _program(
    pattern: Pattern, inputs: tuple[int, ...], component: int, earlier: tuple[int, ...]
) -> Program:
    """Opening phrases are numbered `~piece`, and the others by their step."""
    links = [child for child in gathered(pattern, inputs) if not pattern.terminals[child]]
    chosen = {index - 1 for d in earlier for piece in pattern.arrays[d] for index in piece}
    used: Counter[int] = Counter()
    program = Program([], [])
    for target, piece in enumerate(pattern.arrays[component]):
        phrase, position = ~target, 0
        for child in (index - 1 for index in piece):
            if pattern.terminals[child]:
                program.words.append((child, phrase, position))
                position += 1
            else:
                phrase, position = len(program.steps), 0
                program.steps.append(
                    Step(links.index(child), used[child], target, child not in chosen)
                )
                chosen.add(child)
                used[child] += 1
    return program


def output_sides(
    table: ProductionTable,
    inputs: tuple[int, ...],
    component: int,
    earlier: tuple[int, ...],
    algebra: Algebra,
    words: Sequence[Name],
) -> OutputSides:
    """The sides of `table`, whose terminals index `words`. The `earlier` components run first."""
    tensor, count = table.lhs.new_tensor, len(table)
    present = torch.bincount(table.pattern, minlength=len(table.patterns)).sign()
    kinds = (present.cumsum(0) - 1).index_select(0, table.pattern)
    patterns = [table.patterns[number] for number in where_true(present).tolist()]
    programs = [_program(pattern, inputs, component, earlier) for pattern in patterns]
    pieces = max([1, *(len(pattern.arrays[component]) for pattern in patterns)])
    length = max([0, *(len(program.steps) for program in programs)])

    sizes = [len(program.words) for program in programs]
    starts = tensor(list(accumulate(sizes, initial=0)))
    rules, entries = ranges(starts.index_select(0, kinds), tensor(sizes).index_select(0, kinds))
    listed = tensor([word for program in programs for word in program.words]).view(-1, 3)
    children, phrases, positions = (
        column.index_select(0, entries) for column in listed.T.contiguous()
    )
    symbols = table.symbols.index_select(0, table.offsets.index_select(0, rules) + children)
    ids = _word_ids(algebra, words, symbols)

    # Phrases grow a word at a time, all of them together.
    phrases = rules * (pieces + length) + pieces + phrases
    states = rules.new_full((count * (pieces + length),), algebra.empty)
    gains = algebra.word_scores.index_select(0, ids)
    for position in range(int(positions.max()) + 1 if len(positions) else 0):
        now = where_true(positions == position)
        growing = phrases.index_select(0, now)
        added = algebra.word_states.index_select(0, ids.index_select(0, now))
        joined, scores = algebra.join(states.index_select(0, growing), added)
        states.scatter_(0, growing, joined)
        gains.index_add_(0, now, scores)
    states = states.view(count, pieces + length)

    idle = Step(-1, 0, 0, False)
    steps = tensor([[*p.steps, *[idle] * (length - len(p.steps))] for p in programs])
    steps = steps.view(len(programs), length, 4).index_select(0, kinds)
    return OutputSides(
        states[:, :pieces].flip(1),
        torch.cat([steps, states[:, pieces:, None]], 2).transpose(0, 1),
        gains.new_zeros(count).index_add_(0, rules, gains),
        gains.new_zeros(count).index_add_(0, rules, (ids == UNKNOWN).double()),
    )


def _word_ids(algebra: Algebra, words: Sequence[Name], symbols: Tensor) -> Tensor:
    used = where_true(torch.bincount(symbols) > 0)
    ids = symbols.new_tensor(algebra.word_ids(str(words[symbol]) for symbol in used.tolist()))
    return symbols.new_zeros(len(words)).index_copy_(0, used, ids).index_select(0, symbols)
