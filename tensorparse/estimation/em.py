"""Re-estimation by expectation-maximization: recipe step T5."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.inputs import Multitext
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.estimation.corpus import (
    Corpus,
    Entry,
    for_each_batch,
    grammar_fingerprint,
    windows,
)
from tensorparse.estimation.iterations import Divergence, Iteration, Tally, iterate, tally
from tensorparse.estimation.likelihood import link_totals, locally_normalized
from tensorparse.formats.text import FilePath
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import parse
from tensorparse.parser.parses import Parses
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import gather, is_first_process, sum_across_processes
from tensorparse.semirings import KBest, Log
from tensorparse.structures.table import ProductionTable

# Inputs are sorted by length and dealt to the processes this many at a time.
WINDOW = 1024
# What a forest takes for each edge and each node.
_BYTES = 64


@torch.inference_mode(False)
@torch.enable_grad()
def estimate(
    grammar: Grammar,
    inputs: Iterable[Multitext],
    *,
    method: Literal["em", "viterbi", "kbest"] = "em",
    iterations: int = 10,
    k: int = 10,
    smoothing: float = 0.0,
    forest_memory: float = 1e9,
    checkpoint: FilePath | None = None,
    report: Callable[[Iteration], object] | None = None,
    progress: bool = False,
) -> list[Iteration]:
    """Re-estimate `grammar.log_weights` in place, and return what each iteration saw.

    >>> grammar = Grammar.from_string("S -> 'a' S [0.5] | 'b' [0.5]")
    >>> history = estimate(grammar, ["a a a b", "c"], iterations=1)
    >>> grammar.log_weights.exp().round(decimals=2).tolist(), history[0].unparsed
    ([0.75, 0.25], 1)

    Productions are counted over all derivations (`"em"`), the best one (`"viterbi"`) or the `k`
    best (`"kbest"`), and normalized for each left-hand link. `smoothing` is added to the count of
    every production whose weight is not 0 at the start. A link that no derivation uses keeps the
    ratios of its weights. Up to `forest_memory` bytes of forests are kept, so as to be parsed once.

    If the file `checkpoint` exists, the run goes on from it. In a process group, every process
    makes this call with the whole corpus, and ends with the same weights.
    """
    objectives: dict[str, Callable[[Parses], Tensor]] = {
        "em": Parses.log_partition,
        "viterbi": Parses.max,
        "kbest": lambda parses: Log().sum(parses.value(KBest(k)), 1),
    }
    if not isinstance(grammar, Grammar):
        raise InputError(f"grammar must be a Grammar, not a {type(grammar).__name__}")
    if method not in objectives:
        raise InputError(f"method must be one of {', '.join(objectives)}, not {method!r}")
    if not 0 <= smoothing < math.inf:
        raise InputError(f"smoothing must be finite and not negative, but is {smoothing}")
    corpus = Corpus(inputs, grammar)
    run = {"the grammar": grammar_fingerprint(grammar), "the corpus": corpus.fingerprint}
    settings = {"method": method, "k": k if method == "kbest" else None, "smoothing": smoothing}
    saved = Checkpoint(checkpoint, run | settings)
    weights = grammar.log_weights.detach().to(torch.float64, copy=True)
    if len(set(gather(run["the grammar"]))) > 1:
        raise InputError("every process must start from the same grammar")

    def learn_from(start: Tensor) -> list[Iteration]:
        learner = _Counter(grammar, start, corpus, objectives[method], smoothing, forest_memory)
        return iterate(learner, corpus, iterations, saved, report, progress)

    if not _exceed_one(weights, grammar.table):
        return learn_from(weights)
    _warn("the weights are not probabilities, so iteration 1 reports a lower bound")
    try:
        return learn_from(weights)
    except Divergence:
        _warn("the weights have no finite sum round a cycle, so they were normalized first")
        saved.remove()
        gather(None)
        return learn_from(locally_normalized(weights, grammar.table))


def _exceed_one(log_weights: Float[Tensor, " productions"], table: ProductionTable) -> bool:
    """Whether some link's weights sum to more than 1, beyond the rounding of a written grammar."""
    return bool((link_totals(log_weights, table) > 1e-5).any())


def _warn(message: str) -> None:
    if is_first_process():
        warnings.warn(message, TensorParseWarning, stacklevel=2)


class _Counter:
    """The gradient of a log likelihood, with respect to the log weights, is the expected counts."""

    def __init__(
        self,
        grammar: Grammar,
        log_weights: Float[Tensor, " productions"],
        corpus: Corpus,
        objective: Callable[[Parses], Float[Tensor, " batch"]],
        smoothing: float,
        forest_memory: float,
    ) -> None:
        self.grammar, self.corpus, self.objective = grammar, corpus, objective
        self.log_weights = log_weights.clone()
        self.counts = torch.zeros_like(log_weights)
        self.pseudocounts = smoothing * (log_weights > -math.inf).to(log_weights)
        self.forests: dict[int, list[Parses]] = {}
        self.memory_left = forest_memory

    def steps(self, iteration: int) -> Iterator[list[Entry]]:
        return windows(self.corpus, WINDOW)

    def learn(self, entries: Iterable[Entry], iteration: int, step: int) -> Tally:
        weights = self.log_weights.detach().requires_grad_()
        counts, totals = torch.zeros_like(self.counts), self.counts.new_zeros(4)
        kept: list[Parses] = []

        def count(parses: Parses) -> None:
            values = self.objective(parses.reweight(weights))
            found = tally(values)
            if values.requires_grad:
                counts.add_(*torch.autograd.grad(values.where(values.isfinite(), 0).sum(), weights))
            totals.add_(found)

        def parse_and_count(batch: list[Entry]) -> int:
            count(parses := parse(self.grammar, batch))
            self.memory_left -= _BYTES * (len(parses.forest.heads) + parses.forest.nodes)
            kept.append(parses)
            if self.memory_left < 0:
                kept.clear()
            return parses.inferences

        if step in self.forests:
            for parses in self.forests[step]:
                count(parses)
        else:
            for_each_batch(list(entries), self.grammar, parse_and_count)
            if self.memory_left >= 0:
                self.forests[step] = kept
        sum_across_processes(counts, totals)
        self.counts += counts
        return totals

    def finish_iteration(self, log_likelihood: float) -> float:
        table = self.grammar.table
        log_counts = (self.counts.clamp(min=0) + self.pseudocounts).log()
        used = link_totals(log_counts, table)[table.lhs] > -math.inf
        weights = locally_normalized(log_counts.where(used, self.log_weights), table)
        if _exceed_one(self.log_weights, table):
            # Such weights give no likelihood. Jensen's inequality bounds that of the new ones.
            gains = (self.counts * (weights - self.log_weights)).where(self.counts > 0, 0)
            log_likelihood += float(gains.sum())
        self.load_state_dict({"log_weights": weights, "counts": torch.zeros_like(weights)})
        return log_likelihood

    def state_dict(self) -> dict[str, Any]:
        return {"log_weights": self.log_weights, "counts": self.counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.log_weights, self.counts = (state[name].to(self.counts) for name in self.state_dict())
        self.grammar.log_weights.detach().copy_(self.log_weights)
