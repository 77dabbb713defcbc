"""Parsing pairs under a `Grammar` of the user's, in place of a bracketing grammar."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from tensorparse.errors import ChartTooLarge, TensorParseWarning
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import parse
from tensorparse.parser.parses import Parses
from tensorparse.runtime.batching import map_in_batches
from tensorparse.scoring.bracketing import CountPairs, no_progress
from tensorparse.scoring.words import ScoredPair

T = TypeVar("T")

_PAIRS_AT_ONCE = 32


@torch.no_grad()
def query_pairs(
    grammar: Grammar,
    pairs: Sequence[ScoredPair],
    query: Callable[[Parses], Sequence[T]],
    unparsed: T,
    advance: CountPairs = no_progress,
) -> list[T]:
    """The answer to `query` for each pair; `unparsed`, with a warning, if its chart cannot fit."""

    def work(batch: list[ScoredPair]) -> Sequence[T]:
        inputs = [(list(reference), list(translation)) for reference, translation in batch]
        return query(parse(grammar, inputs))

    def too_large(pair: ScoredPair, error: ChartTooLarge) -> T:
        message = f'the translation that starts "{first_words(pair)}" was not parsed: {error}'
        warnings.warn(message, TensorParseWarning, stacklevel=2)
        return unparsed

    lengths = [sum(map(len, pair)) for pair in pairs]
    return map_in_batches(
        work, pairs, lengths, most=_PAIRS_AT_ONCE, too_large=too_large, advance=advance
    )


def first_words(pair: ScoredPair) -> str:
    """The first words of the translation, by which a message names it."""
    _, translation = pair
    return " ".join(translation[:6])
