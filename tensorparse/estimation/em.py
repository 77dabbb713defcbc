"""Re-estimation by expectation-maximization: recipe step T5."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, cast

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.deduction.inputs import Multitext, TokenizedMultitext
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.estimation.batches import for_each_batch, has_forest, memory_cost
from tensorparse.estimation.corpus import TrainingCorpus, grammar_fingerprint
from tensorparse.estimation.iterations import Divergence, Iteration, Tally, iterate, tally_tensor
from tensorparse.estimation.likelihood import link_totals, locally_normalized
from tensorparse.formats.text import FilePath
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.chart_choice import ChartKind
from tensorparse.parser.dense_parses import log_partition_for_gradient
from tensorparse.parser.parser import Parser
from tensorparse.parser.parses import Parses
from tensorparse.runtime.batching import chunks
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import gather, is_first_process, sum_across_processes
from tensorparse.semirings import KBest, Log
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.devices import require_float64
from tensorparse.tensors.memory import is_out_of_memory

# Inputs are sorted by length and dealt to the processes this many at a time.
WINDOW = 1024
# What a kept parse takes for each edge and node of its forest, and for each rule and word.
_FOREST_BYTES, _RULE_BYTES = 64, 400
# How far above 0 the log of a sum of probabilities may lie, if they were rounded for a file.
_ROUNDING = 1e-5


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
    chart: ChartKind | None = None,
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
    `chart` is as for `Parser`.

    If the file `checkpoint` exists, the run goes on from it. In a process group, every process
    makes this call with the whole corpus, and ends with the same weights.
    """
    objectives: dict[str, Callable[[Parses], Tensor]] = {
        "em": log_partition_for_gradient,
        "viterbi": lambda parses: parses.max(),
        "kbest": lambda parses: Log().sum(parses.value(KBest(k)), 1),
    }
    if not isinstance(grammar, Grammar):
        raise InputError(f"grammar must be a Grammar, not a {type(grammar).__name__}")
    if method not in objectives:
        raise InputError(f"method must be one of {', '.join(objectives)}, not {method!r}")
    if not 0 <= smoothing < math.inf:
        raise InputError(f"smoothing must be finite and not negative, but is {smoothing}")
    require_float64(grammar.log_weights.device, "estimation")
    # The k best need a forest, so the parser should not expect to do without one.
    parser = Parser(grammar, semiring=KBest(k) if method == "kbest" else Log(), chart=chart)
    corpus = TrainingCorpus(inputs, grammar)
    # A checkpoint is resumed only by a run that agrees with it in all of these.
    run = {"the grammar": grammar_fingerprint(grammar), "the corpus": corpus.fingerprint}
    settings = {"method": method, "k": k if method == "kbest" else None, "smoothing": smoothing}
    saved = Checkpoint(checkpoint, run | settings)
    weights = grammar.log_weights.detach().to(torch.float64, copy=True)
    if len(set(gather(run["the grammar"]))) > 1:
        raise InputError("every process must start from the same grammar")

    def learn_from(start: Tensor) -> list[Iteration]:
        learner = _CountingLearner(
            parser, start, corpus, objectives[method], smoothing, forest_memory
        )
        return iterate(learner, corpus, iterations, saved, report, progress)

    if not _exceed_one(weights, grammar.table):
        return learn_from(weights)
    _warn("the weights are not probabilities, so iteration 1 reports a lower bound")
    try:
        return learn_from(weights)
    except Divergence:
        _warn("the weights have no finite sum round a cycle, so they were normalized first")
        saved.remove()
        gather(None)  # No process may start again before the checkpoint is gone.
        return learn_from(locally_normalized(weights, grammar.table))


def _exceed_one(log_weights: Float[Tensor, " productions"], table: ProductionTable) -> bool:
    """Whether some link's weights sum to more than 1, beyond the rounding of a written grammar."""
    return bool((link_totals(log_weights, table) > _ROUNDING).any())


def _bytes_held(parses: Parses) -> int:
    logic = cast(LogicCT, parses.logic)
    held = _RULE_BYTES * (len(logic.rules.bundles) + len(logic.inputs.words))
    if has_forest(parses):
        held += _FOREST_BYTES * (len(parses.forest.heads) + parses.forest.nodes)
    return held


def _warn(message: str) -> None:
    if is_first_process():
        warnings.warn(message, TensorParseWarning, stacklevel=2)


class _CountingLearner:
    """Sums expected counts over a pass (the E step), and then normalizes them (the M step).

    The expected counts are the gradient of `objective` with respect to the log weights.
    """

    def __init__(
        self,
        parser: Parser,
        log_weights: Float[Tensor, " productions"],
        corpus: TrainingCorpus,
        objective: Callable[[Parses], Float[Tensor, " batch"]],
        smoothing: float,
        forest_memory: float,
    ) -> None:
        assert isinstance(parser.grammar, Grammar)
        self.grammar, self.parser = parser.grammar, parser
        self.corpus, self.objective = corpus, objective
        self.log_weights = log_weights.clone()
        self.counts = torch.zeros_like(log_weights)
        self.pseudocounts = smoothing * (log_weights > -math.inf).to(log_weights)
        #: By step, the parses that are kept from one iteration to the next.
        self.kept: dict[int, list[Parses]] = {}
        #: The bytes that further kept parses may take. Once it is negative, no more are kept.
        self.memory_left = forest_memory

    def steps(self, iteration: int) -> Iterator[list[TokenizedMultitext]]:
        return chunks(self.corpus, WINDOW)

    def learn(self, inputs: Iterable[TokenizedMultitext], iteration: int, step: int) -> Tally:
        window = list(inputs)
        found = None
        try:
            found = self._count_step(window, step)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error) or self.memory_left < 0:
                raise
        if found is None:
            # Kept parses fill memory, and their batches cannot be halved. Go on without them.
            # This stands outside the handler, where the error's traceback would hold on to them.
            self.kept.clear()
            self.memory_left = -1
            found = self._count_step(window, step)
        counts, totals = found
        sum_across_processes(counts, totals)
        self.counts += counts
        return Tally(*totals.tolist())

    def _count_step(
        self, window: list[TokenizedMultitext], step: int
    ) -> tuple[Float[Tensor, " productions"], Float[Tensor, " fields"]]:
        """This process's expected counts and its tally."""
        weights = self.log_weights.detach().requires_grad_()
        counts = torch.zeros_like(self.counts)
        totals = self.counts.new_zeros(len(Tally._fields))
        kept: list[Parses] = []

        def count(parses: Parses) -> None:
            values = self.objective(parses)
            batch_totals = tally_tensor(values)
            if values.requires_grad:
                finite_sum = values.where(values.isfinite(), 0).sum()
                (batch_counts,) = torch.autograd.grad(finite_sum, weights)
                counts.add_(batch_counts)
            totals.add_(batch_totals)

        def parse_and_count(batch: list[TokenizedMultitext]) -> float:
            parses = self.parser(batch).reweight(weights)
            count(parses)
            self.memory_left -= _bytes_held(parses)
            kept.append(parses)
            if self.memory_left < 0:
                kept.clear()
            return memory_cost(parses)

        if step in self.kept:
            for number, parses in enumerate(self.kept[step]):
                self.kept[step][number] = parses.reweight(weights)
                count(self.kept[step][number])
        else:
            for_each_batch(window, self.grammar, parse_and_count)
            if self.memory_left >= 0:
                self.kept[step] = kept
        return counts, totals

    def finish_iteration(self, log_likelihood: float) -> float:
        table = self.grammar.table
        log_counts = (self.counts.clamp(min=0) + self.pseudocounts).log()
        is_lhs_used = link_totals(log_counts, table)[table.lhs] > -math.inf
        weights = locally_normalized(log_counts.where(is_lhs_used, self.log_weights), table)
        if _exceed_one(self.log_weights, table):
            # Such weights give no likelihood. Jensen's inequality bounds that of the new ones.
            gains = (self.counts * (weights - self.log_weights)).where(self.counts > 0, 0)
            log_likelihood += float(gains.sum())
        self.load_state_dict({"log_weights": weights, "counts": torch.zeros_like(weights)})
        return log_likelihood

    def state_dict(self) -> dict[str, Any]:
        return {"log_weights": self.log_weights, "counts": self.counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.log_weights = state["log_weights"].to(self.counts)
        self.counts = state["counts"].to(self.counts)
        self.grammar.log_weights.detach().copy_(self.log_weights)
