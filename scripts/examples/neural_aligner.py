"""Learn word links from a parallel text: a neural aligner over `tensorparse.ITG`.

    python scripts/examples/neural_aligner.py text.en text.de > links.txt

The text is tokenized, in two files or in one with ||| between the sides. Copy this script and
change the network; the parser needs only its scores for links and for unlinked words.

In a shape, B is the pairs of a batch, N the words of a source, and M those of a target.
"""

import argparse
import random
import sys
from collections import Counter
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import tensorparse as tp
from tensorparse.alignment.accuracy import accuracy
from tensorparse.formats.links import format_links, read_gold
from tensorparse.formats.parallel import read_parallel

UNKNOWN = 0
# Added to the score of every link, so that a word is more often linked than not.
LINK_BONUS = 2


class Batch(NamedTuple):
    rows: list[int]  # where its pairs stand in the text
    source: Int[Tensor, "B N"]
    target: Int[Tensor, "B M"]
    lengths: Int[Tensor, "B 2"]


class NeuralAligner(nn.Module):
    """Generates the target: a linked word from its source word, any other by its frequency."""

    def __init__(
        self, source_types: int, target_counts: Float[Tensor, " target_types"], size: int
    ) -> None:
        super().__init__()
        self.register_buffer("unigram", target_counts.log().log_softmax(0))
        self.embed = nn.Embedding(source_types, size)
        self.predict = nn.Linear(size, len(target_counts), bias=False)
        nn.init.zeros_(self.predict.weight)  # At first, a source word predicts the unigram.
        self.inverted = nn.Parameter(torch.tensor(-2.0))

    def log_ratios(self, batch: Batch) -> Float[Tensor, "B N M"]:
        """log p(target word | source word) - log p(target word), for each possible link."""
        # The softmax is computed once for each distinct source word.
        distinct, row_of_word = batch.source.unique(return_inverse=True)
        table = (self.predict(self.embed(distinct)) + self.unigram).log_softmax(1) - self.unigram
        rows = rearrange(row_of_word, "B N -> B N 1")
        columns = rearrange(batch.target, "B M -> B 1 M")
        return table[rows, columns]

    def alignments(self, log_ratios: Float[Tensor, "B N M"], lengths: Int[Tensor, "B 2"]) -> tp.ITG:
        """A link scores how much likelier it makes its target word than no link does."""
        unlinked_sources = torch.zeros_like(log_ratios[:, :, 0])
        unlinked_targets = torch.zeros_like(log_ratios[:, 0, :])
        links = log_ratios + LINK_BONUS
        return tp.ITG(links, unlinked_sources, unlinked_targets, lengths, inverted=self.inverted)

    def forward(self, batch: Batch) -> Float[Tensor, " B"]:
        """The log probability of each target, given its length and its source."""
        log_ratios = self.log_ratios(batch)
        # The same chart without the words normalises the weights of the alignments.
        prior = self.alignments(torch.zeros_like(log_ratios), batch.lengths).log_partition()
        joint = self.alignments(log_ratios, batch.lengths).log_partition()
        positions = torch.arange(batch.target.shape[1], device=batch.target.device)
        is_word = positions < batch.lengths[:, 1:]
        return joint - prior + (self.unigram[batch.target] * is_word).sum(1)


def number_words(sentences: list[list[str]], most: int) -> list[Int[Tensor, " words"]]:
    """Each sentence as numbers, ignoring case. Only the `most` frequent words get their own."""
    counts = Counter(word.lower() for words in sentences for word in words)
    known = [word for word, _ in counts.most_common(most)]
    numbers = {word: number for number, word in enumerate(known, UNKNOWN + 1)}
    return [
        torch.tensor([numbers.get(word.lower(), UNKNOWN) for word in words], dtype=torch.long)
        for words in sentences
    ]


def batches_of(
    sources: list[Int[Tensor, " words"]],
    targets: list[Int[Tensor, " words"]],
    usable: list[int],
    size: int,
    device: torch.device,
) -> list[Batch]:
    """The `usable` pairs. Those of like length go together, to waste little on padding."""
    lengths = {row: (len(sources[row]), len(targets[row])) for row in usable}
    by_length = sorted(usable, key=lambda row: lengths[row])
    batches = []
    for start in range(0, len(by_length), size):
        rows = by_length[start : start + size]
        source = pad_sequence([sources[row] for row in rows], batch_first=True).to(device)
        target = pad_sequence([targets[row] for row in rows], batch_first=True).to(device)
        batch_lengths = torch.tensor([lengths[row] for row in rows], device=device)
        batches.append(Batch(rows, source, target, batch_lengths))
    return batches


def train(model: NeuralAligner, batches: list[Batch], options: argparse.Namespace) -> None:
    optimizer = torch.optim.Adam(model.parameters(), options.rate)
    order = random.Random(options.seed)
    target_words = sum(int(batch.lengths[:, 1].sum()) for batch in batches)
    for epoch in range(1, options.epochs + 1):
        order.shuffle(batches)
        total = 0.0
        for batch in batches:
            optimizer.zero_grad()
            log_likelihoods = model(batch)
            loss = -log_likelihoods.mean()
            loss.backward()
            optimizer.step()
            total += log_likelihoods.sum().item()
        print(f"epoch {epoch}: {total / target_words:.3f} nats per target word", file=sys.stderr)


@torch.no_grad()
def likely_links(
    model: NeuralAligner, batches: list[Batch], pairs: int
) -> list[list[tuple[int, int]]]:
    """For each pair of the text, the links whose posterior is over a half."""
    links: list[list[tuple[int, int]]] = [[] for _ in range(pairs)]
    for batch in batches:
        posteriors, *_ = model.alignments(model.log_ratios(batch), batch.lengths).marginals()
        for pair, i, j in (posteriors > 0.5).nonzero().tolist():
            links[batch.rows[pair]].append((i, j))
    return links


def main(arguments: list[str] | None = None) -> NeuralAligner:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", nargs="+", help="two files, or one with ||| between the sides")
    parser.add_argument("--gold", help="links of the first pairs, to report the error rate")
    parser.add_argument("--pairs", type=int, help="use only so many")
    parser.add_argument("--longest", type=int, default=30, help="longer pairs get no links")
    parser.add_argument("--vocabulary", type=int, default=5000)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--rate", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", type=torch.device, default="cpu")
    options = parser.parse_args(arguments)
    try:
        text = list(read_parallel(options.text, components=2))[: options.pairs]
        gold = read_gold(options.gold)[: len(text)] if options.gold else None
    except (OSError, tp.TensorParseError) as error:
        parser.error(str(error))
    usable = [
        row
        for row, pair in enumerate(text)
        if all(0 < len(side) <= options.longest for side in pair)
    ]
    if not usable:
        parser.error(f"{options.text[0]} needs a pair of 1 to {options.longest} words a side")

    sources = number_words([source for source, _ in text], options.vocabulary)
    targets = number_words([target for _, target in text], options.vocabulary)
    batches = batches_of(sources, targets, usable, options.batch, options.device)
    torch.manual_seed(options.seed)
    source_types = int(torch.cat(sources).max()) + 1
    target_counts = torch.cat(targets).bincount() + 1.0
    model = NeuralAligner(source_types, target_counts, options.size).to(options.device)
    train(model, batches, options)

    links = likely_links(model, batches, len(text))
    print("\n".join(map(format_links, links)))
    if gold:
        print(accuracy(links[: len(gold)], gold), file=sys.stderr)
    return model


if __name__ == "__main__":
    main()
