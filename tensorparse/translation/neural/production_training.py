"""T5 by gradient: the conditional likelihood of the training text, through the parser.

The parser sums over all derivations d of an input x, with P(d | x) in proportion to the exponent of
the productions' scores. Few references can be derived word for word, so a derivation counts as
giving the reference y with a weight that falls with each word that it gets wrong:

    loss = -log sum over d of P(d | x) exp(-COST * errors(d, y))

Errors add up over productions, so this is the difference of two log partitions of one forest.
"""

import random
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorparse.parser.parser import Parser
from tensorparse.runtime.batching import chunks
from tensorparse.runtime.processes import shard
from tensorparse.translation.model import TranslationModel
from tensorparse.translation.neural.anchoring import (
    NO_WORD,
    AnchoredGrammar,
    Anchoring,
    ProductionsInContext,
)
from tensorparse.translation.neural.gradient_descent import GradientDescent
from tensorparse.translation.neural.networks import anchoring_for, production_scores
from tensorparse.translation.neural.output_model import LinkedPair

PRODUCTION_RATE = 3e-3
COST = 2.0
#: Training reads about so many input words, in at most so many passes over the text.
_WORDS, _MOST_EPOCHS = 250_000, 4
_BATCH_WORDS = 800
_DRAWN_SHARE = 0.1
#: One grammar is made for this many batches.
_BATCHES_AT_ONCE = 50


class TrainingGrammar:
    """The productions that training parses with.

    A fragment that occurs once is left out: if it fits a training pair it comes from that very
    pair, and a new sentence has no such help. Those with nonterminals are nine tenths of the work
    and write much the same words as the others, so a step takes only a random share of them.
    """

    def __init__(self, anchoring: Anchoring) -> None:
        self.anchoring, features = anchoring, anchoring.grammar.features
        assert features is not None
        weights = anchoring.grammar.feature_weights or {}
        #: The tuned weight of each of the productions' features, in the order of their columns.
        self.weights = features.values.new_tensor([weights[name] for name in features.names])
        has_nonterminals = features.dot({"OneLink": 1.0, "TwoLinks": 1.0}) > 0
        self._chances = (features.dot({"Singleton": 1.0}) == 0).float()
        self._chances[has_nonterminals] *= _DRAWN_SHARE

    def draw(self, pairs: Sequence[LinkedPair]) -> AnchoredGrammar:
        """The grammar of one step, anchored in the pairs' inputs."""
        drawn = torch.rand_like(self._chances) < self._chances
        return self.anchoring.anchor([pair.input for pair in pairs], drawn)


class ConditionalLikelihood(nn.Module):
    """A network's scores, added to a weighted sum of the productions' features.

    The features' weights are learned too, so that the network learns what the features lack. They
    are dropped afterwards: tuning finds those that suit the language model.
    """

    def __init__(self, scorer: nn.Module, weights: Float[Tensor, " feature"]) -> None:
        super().__init__()
        self.scorer, self.weights = scorer, nn.Parameter(weights.clone())

    def forward(
        self, anchored: AnchoredGrammar, pairs: Sequence[LinkedPair]
    ) -> Float[Tensor, " pairs"]:
        """The loss of each pair."""
        features = anchored.grammar.features
        assert features is not None
        wordless = (0, len(features) - len(anchored.productions))
        scores = nn.functional.pad(production_scores(self.scorer, anchored.productions), wordless)
        costs = nn.functional.pad(COST * word_errors(anchored.productions, pairs), wordless)
        log_weights = features.dot(self.weights) + scores
        parses = Parser(anchored.grammar)(anchored.inputs, log_weights)
        return parses.log_partition() - parses.reweight(log_weights - costs).log_partition()


def train_production_scorer(
    scorer: nn.Module,
    model: TranslationModel,
    component: int,
    pairs: Sequence[LinkedPair],
    descent: GradientDescent,
) -> bool:
    """Returns what `GradientDescent.run` does."""
    batches = _batches(pairs, random.Random(descent.seed))
    shares = [list(shard(batch)) for batch in batches]

    @lru_cache(maxsize=1)
    def grammar_of(group: int) -> TrainingGrammar:
        own = shares[group * _BATCHES_AT_ONCE : (group + 1) * _BATCHES_AT_ONCE]
        # A process with no share still needs a grammar, which names the features.
        sentences = [pair.input for share in own for pair in share] or [pairs[0].input]
        return TrainingGrammar(anchoring_for(model, component, sentences))

    likelihood = ConditionalLikelihood(scorer, grammar_of(0).weights)

    def loss(step: int) -> Tensor | None:
        if not shares[step]:
            return None
        anchored = grammar_of(step // _BATCHES_AT_ONCE).draw(shares[step])
        return likelihood(anchored, shares[step]).sum() / _BATCH_WORDS

    return descent.run(likelihood, range(len(batches)), loss)


def word_errors(
    productions: ProductionsInContext, pairs: Sequence[LinkedPair]
) -> Float[Tensor, " productions"]:
    """The words that each production writes but should not, plus those that it should but does not.

    It should write the reference's words that are linked to the words that it reads. A word with
    several links is owed in equal parts. A word with none is owed along with the next linked
    word, or else with the last.
    """
    numbers = {word: number for number, word in enumerate(productions.words)}
    starts = [0, *accumulate(len(pair.input) for pair in pairs)]
    entries, shares = [], []
    for start, pair in zip(starts, pairs, strict=False):
        for j, sources in enumerate(_sources(pair)):
            for i in sources:
                entries.append((start + i, numbers.get(pair.output[j], len(numbers))))
                shares.append(1 / len(sources))
    tensor = productions.reads.new_tensor
    owed = torch.zeros(starts[-1], len(numbers) + 1, device=productions.reads.device)
    owed.index_put_(tensor(entries).view(-1, 2).unbind(1), owed.new_tensor(shares), accumulate=True)

    is_read, is_written = productions.reads != NO_WORD, productions.writes != NO_WORD
    tokens = tensor(starts)[productions.sentence, None] + productions.reads.clamp(min=0)
    writer, place = is_written.nonzero(as_tuple=True)
    words = productions.writes[writer, place, None]
    due = (owed[tokens[writer], words] * is_read[writer]).sum(1)
    # A word that is written more often than it is owed matches only in part.
    matches = (due / (productions.writes[writer] == words).sum(1)).clamp(max=1)
    errors = is_written.sum(1) + (owed.sum(1)[tokens] * is_read).sum(1)
    return errors.index_add(0, writer, -2 * matches)


def _sources(pair: LinkedPair) -> list[list[int]]:
    """For each output word, the input words that owe it."""
    sources: list[list[int]] = [[] for _ in pair.output]
    for i, j in pair.links:
        sources[j].append(i)
    following = next(filter(None, reversed(sources)), [])
    for j in reversed(range(len(sources))):
        sources[j] = following = sources[j] or following
    return sources


def _batches(pairs: Sequence[LinkedPair], draws: random.Random) -> list[list[LinkedPair]]:
    """Batches of pairs of about one length, since the parser takes a step for each width."""
    mean_length = sum(len(pair.input) for pair in pairs) / len(pairs)
    drawn = [pair for _ in range(_MOST_EPOCHS) for pair in draws.sample(pairs, len(pairs))]
    batches: list[list[LinkedPair]] = []
    for pool in chunks(drawn[: round(_WORDS / mean_length)], min(len(pairs), 2000)):
        own: list[list[LinkedPair]] = []
        filled = _BATCH_WORDS
        for pair in sorted(pool, key=lambda pair: len(pair.input)):
            if filled >= _BATCH_WORDS:
                own.append([])
                filled = 0
            own[-1].append(pair)
            filled += len(pair.input)
        batches += draws.sample(own, len(own))
    return batches
