"""Training the link network on gold links, by gradient through the ITG's marginals.

A hundred pairs are soon learned by heart, which two things counter. At each step the lexicon's
evidence is spoilt at random, so the network meets new mistakes of the hidden Markov models in the
same pairs. And in a second round it also learns to give, from spoilt evidence, its own links for
pairs that have no gold ones (the noisy student of Xie, Luong, Hovy and Le).
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from tensorparse.alignment.words.bitext import Bitext, PairBatch
from tensorparse.alignment.words.fusing import all_fused_if_worthwhile
from tensorparse.alignment.words.gold_links import LONGEST_EXAMPLE
from tensorparse.alignment.words.lexicon import LinkRatios
from tensorparse.alignment.words.link_network import LinkNetwork, survivors
from tensorparse.alignment.words.model import AlignmentModel, TextModel
from tensorparse.dense.kernels import redoing_silently
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.formats.links import GoldLinks
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.runtime.processes import gather, is_first_process
from tensorparse.runtime.progress import progress_bar
from tensorparse.tensors.precision import full_precision
from tensorparse.tensors.ragged import where_true

_PAIRS_PER_STEP = 8
#: Passes over the gold pairs in the first round. The second makes a third as many.
EPOCHS = 24
#: Many gold pairs get fewer passes, so that the first round has about so many steps at most.
_MOST_STEPS = 2400
#: Pairs without gold links for the second round, which sees each once.
UNLABELLED_PAIRS = 800
#: The network's own logits are multiplied by this before it learns from them.
_SHARPENING = 1.5

_LEARNING_RATE, _WEIGHT_DECAY = 0.01, 0.3
#: The share of a round's steps over which the learning rate rises. Then it falls to 0.
_WARM_UP = 0.1
#: What a wrong link that the ITG expects costs, beside the cross-entropy of the final links.
_ITG_LOSS = 0.5
#: About the links in a step. The loss is divided by this, and its gradient clipped to a norm of 1.
_LINKS_PER_STEP = 150

#: Spoiling forgets the counts of this share of the words, which leaves them their spelling.
_FORGOTTEN = 0.12
#: The ratio of a forgotten word with one that is spelled differently.
_FORGOTTEN_RATIO = 0.3
#: Then it adds noise of this standard deviation to the log of every ratio.
_RATIO_NOISE = 0.5


class _LabelledBatch(NamedTuple):
    batch: PairBatch
    targets: Float[Tensor, "B N M"]
    """The probability that each link should get."""
    weights: Float[Tensor, "B N M"]
    """0 in the padding and for a link that is only possible, which is neither right nor wrong."""


def check_seed(seed: int) -> None:
    if not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")


def supervise_model(
    model: AlignmentModel,
    text: NumberedText,
    gold: Sequence[GoldLinks],
    max_length: int,
    seed: int,
    progress: bool,
) -> AlignmentModel:
    """The model with a new network. In a group, the first process trains it for all."""
    weights = {}
    with torch.inference_mode(False):
        if is_first_process():
            trainer = _Trainer(model, text, gold, max_length, seed)
            weights = trainer.train(progress).weights()
        network = LinkNetwork.of_weights(gather(weights)[0], model.jumps.device)
    return replace(model, network=network)


class _Trainer:
    def __init__(
        self,
        model: AlignmentModel,
        text: NumberedText,
        gold: Sequence[GoldLinks],
        max_length: int,
        seed: int,
    ) -> None:
        self.device, self.max_length = model.jumps.device, max_length
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.network = LinkNetwork.untrained(self.generator).to(self.device)
        labelled, unlabelled = _choose_lines(text.lengths, gold)
        #: The links of the first pairs of `text`, which holds only the chosen lines.
        self.gold = [gold[line] for line in labelled]
        self.text = Bitext.of((text[line] for line in labelled + unlabelled), self.device)
        self.model = TextModel(replace(model, network=self.network), self.text)

    def train(self, progress: bool) -> LinkNetwork:
        labelled = [self._with_gold_links(lines) for lines in _runs(0, len(self.gold))]
        unlabelled = _runs(len(self.gold), len(self.text))
        epochs = min(EPOCHS, max(_MOST_STEPS // len(labelled), 1))
        cells = epochs * int(self.text.lengths[: len(self.gold)].prod(1).sum())
        with (
            _one_thread(),
            all_fused_if_worthwhile(self.device, cells),
            full_precision(self.device),
            redoing_silently(),
            torch.enable_grad(),
        ):
            self._round(labelled * epochs, "gold links", progress)
            if unlabelled:
                guessed = [self._with_own_links(lines) for lines in unlabelled]
                self._round(labelled * max(epochs // 3, 1) + guessed, "own links", progress)
        return self.network

    def _with_gold_links(self, lines: range) -> _LabelledBatch:
        batch, gold = self.text.padded(lines), self.gold[lines.start : lines.stop]

        def grid(cells: list[tuple[int, int, int]]) -> Float[Tensor, "B N M"]:
            marks = torch.zeros_like(batch.mask, dtype=torch.float32)
            marks[batch.lengths.new_tensor(cells).view(-1, 3).unbind(1)] = 1
            return marks

        sure = grid([(b, i, j) for b, line in enumerate(gold) for i, j in line.sure])
        possible = grid([(b, i, j) for b, line in enumerate(gold) for i, j in line.possible])
        return _LabelledBatch(batch, sure, batch.mask.float() - possible + sure)

    @torch.no_grad()
    def _with_own_links(self, lines: range) -> _LabelledBatch:
        batch = self.text.padded(lines)
        _, logits = self.model.decide(self.model.read(batch), self.max_length)
        return _LabelledBatch(batch, (_SHARPENING * logits).sigmoid(), batch.mask.float())

    def _round(self, steps: list[_LabelledBatch], title: str, progress: bool) -> None:
        """A step of AdamW on each batch, in random order."""
        parameters = list(self.network.parameters())
        optimizer = torch.optim.AdamW(parameters, weight_decay=_WEIGHT_DECAY, foreach=True)
        order = torch.randperm(len(steps), generator=self.generator, device="cpu").tolist()
        with progress_bar(progress, f"link network, {title}", len(steps), "steps") as bar:
            for done, number in enumerate(order):
                rising = (done + 1) / (_WARM_UP * len(steps))
                falling = (len(steps) - done) / ((1 - _WARM_UP) * len(steps))
                optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(rising, falling, 1)
                optimizer.zero_grad()
                self._loss(steps[number]).backward()
                torch.nn.utils.clip_grad_norm_(parameters, 1.0)
                optimizer.step()
                bar.update()

    def _loss(self, labelled: _LabelledBatch) -> Float[Tensor, ""]:
        batch, targets, weights = labelled
        reading = self.model.read(batch, partial(self._spoilt, batch), self.generator)
        marginals, logits = self.model.decide(reading, self.max_length, self.generator)
        logits = logits.where(batch.mask, 0)
        cross_entropy = binary_cross_entropy_with_logits(logits, targets, weights, reduction="sum")
        # The ITG's expected number of wrong links, less that of right ones.
        itg_loss = (marginals * (1 - 2 * targets) * weights).sum()
        return (cross_entropy + _ITG_LOSS * itg_loss) / _LINKS_PER_STEP

    def _spoilt(
        self, batch: PairBatch, ratios: LinkRatios, grades: Int[Tensor, "B N M"]
    ) -> LinkRatios:
        sources = survivors(batch.source, _FORGOTTEN, self.generator)
        targets = survivors(batch.target, _FORGOTTEN, self.generator)
        remembered = sources[:, :, None] & targets[:, None, :]
        # Spelling enters a ratio once as the base of the smoothing, and again by its square root.
        likeness = self.model.parameters.lexicon.likeness[grades]
        by_spelling = _FORGOTTEN_RATIO * likeness**1.5 * batch.mask
        draws = torch.randn(
            grades.shape, generator=self.generator, dtype=torch.float32, device="cpu"
        )
        factors = (_RATIO_NOISE * draws).exp().to(self.device)
        return LinkRatios(*(own.where(remembered, by_spelling) * factors for own in ratios))


def _choose_lines(
    lengths: Int[Tensor, "pairs 2"], gold: Sequence[GoldLinks]
) -> tuple[list[int], list[int]]:
    """The lines with gold links, and others from all over the text. Each list is by length."""
    has_links = torch.zeros_like(lengths[:, 0], dtype=torch.bool)
    has_links[: len(gold)] = has_links.new_tensor([bool(line.possible) for line in gold])
    fits = (lengths.amin(1) > 0) & (lengths.amax(1) <= LONGEST_EXAMPLE)
    if too_long := int((has_links & ~fits).sum()):
        warnings.warn(
            f"the gold links of {too_long} {'pair' if too_long == 1 else 'pairs'} with more than "
            f"{LONGEST_EXAMPLE} words on a side are not learned from",
            TensorParseWarning,
            stacklevel=5,
        )
    others = where_true(fits & ~has_links)
    count = min(len(others), UNLABELLED_PAIRS)
    spread = torch.arange(count, device="cpu") * len(others) // max(count, 1)

    def by_length(lines: Int[Tensor, " lines"]) -> list[int]:
        return lines[lengths[lines].sum(1).argsort(stable=True)].tolist()

    return by_length(where_true(fits & has_links)), by_length(others[spread])


def _runs(start: int, stop: int) -> list[range]:
    """Consecutive lines, as many at a time as a step takes."""
    firsts = range(start, stop, _PAIRS_PER_STEP)
    return [range(first, min(first + _PAIRS_PER_STEP, stop)) for first in firsts]


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads would change the order of sums, and so the network that a seed gives."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
