"""Training by gradient, with any torch optimizer: recipe step T5."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from tensorparse.deduction.inputs import Multitext, TokenizedMultitext
from tensorparse.errors import InputError
from tensorparse.estimation.batches import for_each_batch
from tensorparse.estimation.corpus import TrainingCorpus, grammar_fingerprint
from tensorparse.estimation.iterations import Iteration, Tally, iterate, tally_tensor
from tensorparse.estimation.likelihood import Likelihood
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.formats.text import FilePath
from tensorparse.runtime.batching import chunks
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import is_first_process, rank, sum_across_processes
from tensorparse.tensors.arguments import whole_number
from tensorparse.tensors.devices import require_float64

# About this many inputs are held in memory and shuffled at a time.
_SHUFFLED_AT_ONCE = 50_000
# Within a step, inputs are sorted by length and dealt to the processes this many at a time.
_WINDOW = 1024


@torch.inference_mode(False)
@torch.enable_grad()
def maximize(
    likelihood: Likelihood,
    inputs: Iterable[Multitext],
    optimizer: Optimizer,
    *,
    iterations: int = 10,
    batch_size: int | None = 32,
    scheduler: LRScheduler | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    report: Callable[[Iteration], object] | None = None,
    progress: bool = False,
) -> list[Iteration]:
    """Train `likelihood` in place, and return what each pass over `inputs` saw.

    >>> from tensorparse.grammar.grammar import Grammar
    >>> likelihood = Likelihood(Grammar.from_string("S -> 'a' S | 'b'"))
    >>> optimizer = torch.optim.LBFGS(likelihood.parameters())
    >>> history = maximize(likelihood, ["a a a b"], optimizer, iterations=1, batch_size=None)
    >>> likelihood.log_weights().exp().round(decimals=2).tolist()
    [0.75, 0.25]

    A step of `optimizer` follows the mean over `batch_size` shuffled inputs, or over all of them
    if that is None. `scheduler` takes a step after each pass.

    If the file `checkpoint` exists, the run goes on from it. In a process group, every process
    makes this call with the whole corpus; they share each batch, and end with the same weights.
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"likelihood must be a Likelihood, not a {type(likelihood).__name__}")
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size, least=1)
    require_float64(likelihood.grammar.log_weights.device, "estimation")
    corpus = TrainingCorpus(inputs, likelihood.grammar)
    learner = _GradientLearner(likelihood, corpus, optimizer, scheduler, batch_size, seed)
    if not set(learner.parameters) & set(likelihood.parameters()):
        raise InputError("the optimizer holds no trainable parameter of the likelihood")
    _copy_from_first_process(learner.parameters)
    saved = Checkpoint(checkpoint, learner.settings())
    return iterate(learner, corpus, iterations, saved, report, progress)


def _copy_from_first_process(parameters: list[Tensor]) -> None:
    """As under DistributedDataParallel, all processes start from the parameters of the first."""
    for parameter in parameters:
        shared = parameter.new_zeros(parameter.shape)
        if is_first_process():
            shared.copy_(parameter.detach())
        sum_across_processes(shared)
        parameter.detach().copy_(shared)


@dataclass
class _GradientLearner:
    """Takes a step of the optimizer for each batch, and one of the scheduler for each pass."""

    likelihood: Likelihood
    corpus: TrainingCorpus
    optimizer: Optimizer
    scheduler: LRScheduler | None
    batch_size: int | None
    seed: int

    @property
    def parameters(self) -> list[Tensor]:
        groups = self.optimizer.param_groups
        return [tensor for group in groups for tensor in group["params"] if tensor.requires_grad]

    def settings(self) -> dict[str, Any]:
        """What a run must have in common with a checkpoint in order to resume it."""
        likelihood = self.likelihood
        shapes = [(name, tuple(tensor.shape)) for name, tensor in likelihood.named_parameters()]
        features = getattr(likelihood.weights, "features", None)
        matrix = [getattr(features, name, None) for name in ("offsets", "columns", "values")]
        settings = {
            "the grammar": grammar_fingerprint(likelihood.grammar),
            "the corpus": self.corpus.fingerprint,
            "the model": fingerprint([*shapes, *matrix]),
            "method": "gradient",
            "given": likelihood.given,
            "normalize": likelihood.normalize,
            "the optimizer": type(self.optimizer).__name__,
            "the scheduler": None if self.scheduler is None else type(self.scheduler).__name__,
            "batch size": self.batch_size,
            "seed": self.seed,
        }
        for number, group in enumerate(self.optimizer.state_dict()["param_groups"]):
            settings |= {f"{name} of group {number}": value for name, value in group.items()}
        return settings

    def steps(self, iteration: int) -> Iterator[Iterable[TokenizedMultitext]]:
        if self.batch_size is None:
            yield self.corpus
            return
        generator = random.Random(f"{self.seed} {iteration}")
        batches_at_once = math.ceil(_SHUFFLED_AT_ONCE / self.batch_size)
        for window in chunks(self.corpus, batches_at_once * self.batch_size):
            generator.shuffle(window)
            yield from chunks(window, self.batch_size)

    def learn(self, inputs: Iterable[TokenizedMultitext], iteration: int, step: int) -> Tally:
        parameters = self.parameters
        tallies = []  # An optimizer may call the closure many times. The first is before its step.
        # An optimizer that decays or measures its parameters would turn -inf into NaN. So those
        # entries hold 0 while it looks, and -inf while the parser does.
        forbidden = [parameter == -math.inf for parameter in parameters]

        def fill_forbidden(value: float) -> None:
            for parameter, mask in zip(parameters, forbidden, strict=True):
                parameter.detach().masked_fill_(mask, value)

        def closure() -> Any:
            fill_forbidden(-math.inf)
            with _seeded(f"{self.seed} {iteration} {step} {rank()}", parameters[0].device):
                gradients, totals = self._gradients(inputs)
            fill_forbidden(0)
            tallies.append(totals)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient.div_(-totals.inputs)  # of the mean loss
            # A line search must not mistake a sum that diverges for an improvement.
            loss = math.inf if totals.divergent else -totals.log_likelihood / totals.inputs
            return parameters[0].new_tensor(loss, dtype=torch.float64)

        try:
            fill_forbidden(0)
            self.optimizer.step(closure)
        finally:
            fill_forbidden(-math.inf)
        return tallies[0]

    @torch.enable_grad()
    def _gradients(self, inputs: Iterable[TokenizedMultitext]) -> tuple[list[Tensor], Tally]:
        parameters = self.parameters
        gradients = [parameter.new_zeros(parameter.shape) for parameter in parameters]
        totals = parameters[0].new_zeros(len(Tally._fields), dtype=torch.float64)

        def accumulate(batch: list[TokenizedMultitext]) -> float:
            values, cost = self.likelihood._evaluate(batch)
            batch_totals = tally_tensor(values)
            finite_sum = values.where(values.isfinite(), 0).sum()
            batch_gradients = torch.autograd.grad(finite_sum, parameters, materialize_grads=True)
            # Nothing is added before here, so a batch that runs out of memory can be tried again.
            for gradient, batch_gradient in zip(gradients, batch_gradients, strict=True):
                gradient += batch_gradient
            totals.add_(batch_totals)
            return cost

        for window in chunks(inputs, _WINDOW):
            for_each_batch(window, self.likelihood.grammar, accumulate)
        sum_across_processes(totals, *gradients)
        return gradients, Tally(*totals.tolist())

    def finish_iteration(self, log_likelihood: float) -> float:
        if self.scheduler is not None:
            self.scheduler.step()
        return log_likelihood

    def _stateful_parts(self) -> dict[str, Any]:
        parts = {"model": self.likelihood, "optimizer": self.optimizer, "scheduler": self.scheduler}
        return {name: part for name, part in parts.items() if part is not None}

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._stateful_parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._stateful_parts().items():
            part.load_state_dict(state[name])


@contextmanager
def _seeded(name: str, device: torch.device) -> Iterator[None]:
    """Let a model with dropout draw the same numbers in a step, whether or not it was resumed."""
    seed = int(fingerprint([name]), 16)
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
