"""Choosing the implementation of each fill, and redoing what its range guard calls inexact."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.fused.choice import use_fused
from tensorparse.dense.general import max_plus, scaled, top_down
from tensorparse.dense.general.grammar import DenseGrammar, words_first
from tensorparse.dense.general.plan import ChartPlan, plan_of
from tensorparse.dense.general.top_down import Descent, Walks
from tensorparse.dense.grammars import grammar_of
from tensorparse.dense.request import Request, ScaledSums, in_parts
from tensorparse.errors import TensorParseWarning
from tensorparse.tensors.devices import has_float64

# A batch is tiny if its chart has at most so many levels, and its scores and items so many numbers.
_TINY_LEVELS, _TINY_NUMBERS = 12, 2**15

#: From a request: which inputs are inexact, and then any results. Each has a row for each input.
Attempt = Callable[[Request], list[Tensor]]

_has_warned = False
_is_silent = ContextVar("is_silent", default=False)


def grammar_for(structure: str, scores: Sequence[Tensor]) -> DenseGrammar:
    return grammar_of(structure, tuple(tuple(score.shape[1:]) for score in scores))


def is_fused(levels: int, items: int, request: Request) -> bool:
    """Whether fused loops run, for charts of so many levels and items."""
    numbers = len(request.lengths) * items + sum(score.numel() for score in request.scores)
    tiny = levels <= _TINY_LEVELS and numbers <= _TINY_NUMBERS
    return use_fused(request.lengths.device, tiny=tiny)


def is_itg_fused(request: Request) -> bool:
    _, n, m = request.scores[0].shape
    # Its tensors are plain matrices, on which an item costs a quarter of what it does elsewhere.
    return is_fused(min(n, m), (n * m) ** 2 // 16, request)


def _fused_general(plan: ChartPlan, request: Request) -> ModuleType | None:
    if not is_fused(sum(plan.grammar.sizes), plan.first_item[-1], request):
        return None
    from tensorparse.dense.fused import general

    return general


def scaled_sums(grammar: DenseGrammar, request: Request, *, with_chart: bool = False) -> ScaledSums:
    plan = plan_of(words_first(grammar))
    implementation = _fused_general(plan, request) or scaled
    return implementation.scaled_sums(plan, request, with_chart=with_chart)


def best_chart(grammar: DenseGrammar, request: Request) -> Float[Tensor, "B items"]:
    """The Viterbi inside score of every item."""
    plan = plan_of(words_first(grammar))
    return (_fused_general(plan, request) or max_plus).best_chart(plan, request)


def max_marginals(grammar: DenseGrammar, request: Request) -> list[Tensor]:
    """For each score that is wanted, and each input, the best derivation through each part."""
    plan = plan_of(words_first(grammar))
    return (_fused_general(plan, request) or max_plus).max_marginals(plan, request)


def descend(plan: ChartPlan, request: Request, start: Descent) -> Walks:
    if not is_fused(sum(plan.grammar.sizes), plan.first_item[-1], request):
        return top_down.descend(plan, start)
    from tensorparse.dense.fused import top_down as fused

    return fused.descend(plan, start)


def exactly(attempts: Sequence[Attempt], request: Request) -> list[Tensor]:
    """The results of the first attempt, with inexact inputs redone until they are exact.

    Those go to float64, and then to the later attempts, of which the last is always exact. The
    first result still says which inputs were inexact at first.
    """
    inexact, *results = in_parts(attempts[0], request)
    if not request.checked or not len(rows := inexact.nonzero()[:, 0]):
        return [inexact, *results]
    device, hard = request.lengths.device, request.rows(rows)
    if request.scores[0].dtype == torch.float64:
        attempts = attempts[1:]
    else:
        warn_of_float64()
        hard = hard.to(device if has_float64(device) else torch.device("cpu"), torch.float64)
    _, *redone = exactly(attempts, hard)
    for own, better in zip(results, redone, strict=True):
        own.index_copy_(0, rows, better.to(own.dtype).to(device))
    return [inexact, *results]


@contextmanager
def redoing_silently() -> Iterator[None]:
    """Redo inexact inputs with no warning: for scores that the user neither made nor can change."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn_of_float64() -> None:
    global _has_warned
    if not _has_warned and not _is_silent.get():
        _has_warned = True
        message = (
            "some scores lie too far apart for float32, so those inputs are parsed again in "
            "float64, which is exact but slower; this is said only once"
        )
        warnings.warn(message, TensorParseWarning, stacklevel=2)
