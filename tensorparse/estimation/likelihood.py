"""The likelihood of multitexts under a grammar, as a module to be trained by gradient."""

import math
from collections.abc import Iterable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorparse.deduction.inputs import Multitext, TokenizedMultitext, read_multitext
from tensorparse.errors import InputError
from tensorparse.estimation.batches import memory_cost
from tensorparse.formats.features import Features
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.chart_choice import ChartKind, check_chart
from tensorparse.parser.dense_parses import log_partition_for_gradient
from tensorparse.parser.parser import parse
from tensorparse.semirings import Log
from tensorparse.structures.table import ProductionTable


def link_totals(
    log_weights: Float[Tensor, " productions"], table: ProductionTable
) -> Float[Tensor, " labels"]:
    """The log of the total weight of each left-hand link's productions."""
    return Log().segment_sum(log_weights, table.lhs, len(table.labels))


def locally_normalized(
    log_weights: Float[Tensor, " productions"], table: ProductionTable
) -> Float[Tensor, " productions"]:
    """The differentiable log-softmax over each left-hand link's productions."""
    totals = link_totals(log_weights, table)[table.lhs]
    return log_weights - totals.where(totals > -math.inf, 0)


class LogLinear(nn.Module):
    """Log weights that are linear in the features of the productions.

    `features` are the grammar's own unless they are given. The parameter `weights` starts at the
    grammar's feature weights, or at 0, and a call gives the grammar's log weights plus what the
    change in `weights` adds to them.
    """

    offsets: Float[Tensor, " productions"]

    def __init__(self, grammar: Grammar, features: Features | None = None) -> None:
        super().__init__()
        features = grammar.features if features is None else features
        if features is None or not features.names:
            raise InputError("the grammar's productions have no features, and none were given")
        if len(features) != len(grammar):
            raise InputError(f"features has {len(features)} rows for {len(grammar)} productions")
        log_weights = grammar.log_weights.detach()
        known = grammar.feature_weights or {}
        start = log_weights.new_tensor([known.get(name, 0.0) for name in features.names])
        # A weight of -inf forbids the feature's productions. It is trained from 0 instead, and
        # they stay forbidden, since their offsets are -inf.
        self._forbidding = {name for name in features.names if known.get(name) == -math.inf}
        start = start.masked_fill(start == -math.inf, 0)
        self.features = features.to(start.device)
        self.weights = nn.Parameter(start)
        # The part of each production's log weight that does not come from its features.
        self.register_buffer("offsets", log_weights - self.features.dot(start).to(start))

    def forward(self) -> Float[Tensor, " productions"]:
        """The productions' log weights under the present feature weights."""
        self.features = self.features.to(self.weights.device)
        return self.offsets + self.features.dot(self.weights).to(self.offsets)

    def named_weights(self) -> dict[str, float]:
        """Each feature's present weight, by its name."""
        weights = dict(zip(self.features.names, self.weights.tolist(), strict=True))
        return weights | dict.fromkeys(self._forbidding, -math.inf)


class Likelihood(nn.Module):
    """Called with a batch of inputs, gives the log likelihood of each; -inf if it has no parse.

    >>> grammar = Grammar.from_string('''
    ...     V / V -> "moy" / "wash" [3]
    ...     V / V -> "moy" / "clean" [1]
    ...     V / V -> "poy" / "sing" [4]
    ... ''')
    >>> [round(Likelihood(grammar, given=given)([("moy", "wash")]).exp().item(), 3)
    ...  for given in ((), (0,))]
    [0.375, 0.75]

    The likelihood is joint, or conditional on the components in `given`. The log weights are the
    grammar's own, or come from calling `weights`: a `LogLinear`, or any module. With `normalize`
    they go through a softmax for each left-hand link. That is the default for a joint likelihood,
    which needs it; a conditional one needs it only where outputs can go round a cycle. `chart` is
    as for `Parser`.
    """

    def __init__(
        self,
        grammar: Grammar,
        *,
        given: Sequence[int] = (),
        weights: nn.Module | None = None,
        normalize: bool | None = None,
        chart: ChartKind | None = None,
    ) -> None:
        super().__init__()
        if not set(given) < set(range(grammar.components)):
            raise InputError(
                f"given must name some but not all of the components 0 to "
                f"{grammar.components - 1}, not {list(given)}"
            )
        self.given = tuple(sorted(set(given)))
        self.normalize = not self.given if normalize is None else normalize
        if not (self.normalize or self.given):
            raise InputError("a joint likelihood must be normalized, or it grows without bound")
        check_chart(chart)
        self.grammar, self.weights, self.chart = grammar, weights, chart
        if weights is not None and not _holds(weights, grammar.log_weights):
            # A parameter that is never used would stall DistributedDataParallel.
            self.grammar = _with_weights(grammar, grammar.log_weights).requires_grad_(False)

    def log_weights(self) -> Float[Tensor, " productions"]:
        """The log weights that the parser runs under."""
        log_weights = self.grammar() if self.weights is None else self.weights()
        if log_weights.shape != (len(self.grammar),):
            raise InputError(
                f"weights() must have shape [{len(self.grammar)}], not {list(log_weights.shape)}"
            )
        if log_weights.device != (device := self.grammar.log_weights.device):
            raise InputError(f"weights() is on {log_weights.device}, the grammar on {device}")
        if not bool((log_weights < math.inf).all()):
            raise InputError("the log weights hold NaN or +inf; is the learning rate too high?")
        table = self.grammar.table
        return locally_normalized(log_weights, table) if self.normalize else log_weights

    def forward(self, inputs: Iterable[Multitext]) -> Float[Tensor, " batch"]:
        """Each input's log likelihood: -inf if it has no parse, and inf if its sum diverges."""
        return self._evaluate(inputs)[0]

    @torch.no_grad()
    def to_grammar(self) -> Grammar:
        """A new grammar with the present log weights, and a `LogLinear`'s feature weights."""
        grammar = _with_weights(self.grammar, self.log_weights())
        if isinstance(model := self.weights, LogLinear):
            if grammar.features is None:
                grammar.features = model.features
            if grammar.features.names == model.features.names:
                grammar.feature_weights = (grammar.feature_weights or {}) | model.named_weights()
        return grammar

    def _evaluate(self, inputs: Iterable[Multitext]) -> tuple[Float[Tensor, " batch"], float]:
        """The log likelihoods, and the `memory_cost` of their parses."""
        log_weights, components = self.log_weights(), self.grammar.components
        texts = [read_multitext(text, components, number) for number, text in enumerate(inputs)]
        parses = parse(self.grammar, texts, log_weights=log_weights, chart=self.chart)
        # The empty sum ties even a batch with no parse to the weights. Without it, the other
        # processes would wait for this one's gradient for ever.
        joint = log_partition_for_gradient(parses) + log_weights[:0].sum()
        if not self.given:
            return joint, memory_cost(parses)
        if any(text[component] is None for text in texts for component in self.given):
            raise InputError("an input lacks a component that the likelihood is conditional on")
        conditions = [self._given_part(text) for text in texts]
        with_any_output = parse(self.grammar, conditions, log_weights=log_weights, chart=self.chart)
        marginal = log_partition_for_gradient(with_any_output)
        # Subtracting infinities would give NaN, so those cases are put in afterwards.
        conditional = joint - marginal.where(marginal.isfinite(), 0)
        conditional = conditional.where(marginal < math.inf, math.inf)
        conditional = conditional.where(joint > -math.inf, -math.inf)
        return conditional, memory_cost(parses) + memory_cost(with_any_output)

    def _given_part(self, text: TokenizedMultitext) -> TokenizedMultitext:
        """The multitext with every component that is not given left as an output."""
        return tuple(
            part if component in self.given else None for component, part in enumerate(text)
        )


def _holds(module: nn.Module, parameter: Tensor) -> bool:
    return any(held is parameter for held in module.parameters())


def _with_weights(grammar: Grammar, log_weights: Float[Tensor, " productions"]) -> Grammar:
    return Grammar(*grammar._contents()._replace(log_weights=log_weights))
