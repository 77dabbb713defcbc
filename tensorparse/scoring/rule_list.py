"""Pairs under a grammar that is listed out: Logic C on the sparse chart."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from tensorparse.errors import ChartTooLarge, TensorParseWarning
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import parse
from tensorparse.parser.parses import Parses
from tensorparse.scoring.bracketing import Progress
from tensorparse.scoring.words import Pair

T = TypeVar("T")

_PAIRS_AT_ONCE = 32


@torch.no_grad()
def ask(
    grammar: Grammar,
    pairs: Sequence[Pair],
    query: Callable[[Parses], Sequence[T]],
    unparsed: T,
    advance: Progress = int,
) -> list[T]:
    """The answer to `query` for each pair; `unparsed`, with a warning, if its chart cannot fit."""
    answers = [unparsed] * len(pairs)
    order = sorted(range(len(pairs)), key=lambda row: sum(map(len, pairs[row])))
    batches = [order[i : i + _PAIRS_AT_ONCE] for i in range(0, len(order), _PAIRS_AT_ONCE)]
    while batches:
        rows = batches.pop()
        try:
            found = query(parse(grammar, [tuple(map(list, pairs[row])) for row in rows]))
        except ChartTooLarge as error:
            if len(rows) > 1:
                batches += [rows[::2], rows[1::2]]
                continue
            found, opening = [unparsed], " ".join(pairs[rows[0]][1][:6])
            message = f'the translation that starts "{opening}" was not parsed: {error}'
            warnings.warn(message, TensorParseWarning, stacklevel=2)
        for row, answer in zip(rows, found, strict=True):
            answers[row] = answer
        advance(len(rows))
    return answers
