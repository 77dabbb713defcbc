"""Learn word links from a parallel text: a neural aligner over `tensorparse.ITG`.

    python scripts/examples/neural_aligner.py text.en text.de > links.txt

The text is tokenized, in two files or in one with ||| between the sides. Copy this script and
change the network; the parser needs only its scores for links and for unlinked words.
"""

import argparse
import random
import sys
from collections import Counter

import torch
from torch import Tensor, nn

import tensorparse as tp
from tensorparse.alignment.accuracy import accuracy
from tensorparse.formats.links import format_links, read_gold
from tensorparse.formats.parallel import read_parallel

UNKNOWN = 0


class NeuralAligner(nn.Module):
    """Generates the target: a linked word from its source word, any other by its frequency."""

    def __init__(self, sources: int, frequencies: Tensor, size: int) -> None:
        super().__init__()
        self.register_buffer("unigram", frequencies.log().log_softmax(0))
        self.embed = nn.Embedding(sources, size)
        self.predict = nn.Linear(size, len(frequencies), bias=False)
        nn.init.zeros_(self.predict.weight)
        self.inverted = nn.Parameter(torch.tensor(-2.0))

    def alignments(self, ratios: Tensor, lengths: Tensor) -> tp.ITG:
        """A link scores how much likelier it makes its target word than no link does."""
        nulls = torch.zeros_like(ratios[:, :, 0]), torch.zeros_like(ratios[:, 0])
        return tp.ITG(ratios + 2, *nulls, lengths, inverted=self.inverted)

    def ratios(self, source: Tensor, target: Tensor) -> Tensor:
        words, places = source.unique(return_inverse=True)
        table = (self.predict(self.embed(words)) + self.unigram).log_softmax(1) - self.unigram
        return table[places[:, :, None], target[:, None, :]]

    def forward(self, source: Tensor, target: Tensor, lengths: Tensor) -> Tensor:
        """The log probability of each target, given its length and its source."""
        ratios = self.ratios(source, target)
        real = torch.arange(target.shape[1], device=target.device) < lengths[:, 1:]
        # The same chart without the words normalises the weights of the alignments.
        prior = self.alignments(torch.zeros_like(ratios), lengths).log_partition()
        joint = self.alignments(ratios, lengths).log_partition()
        return joint - prior + (self.unigram[target] * real).sum(1)


def number_words(sentences: list[list[str]], most: int) -> list[Tensor]:
    counts = Counter(word.lower() for words in sentences for word in words)
    numbers = {word: n for n, (word, _) in enumerate(counts.most_common(most), UNKNOWN + 1)}
    return [
        torch.tensor([numbers.get(word.lower(), UNKNOWN) for word in words], dtype=torch.long)
        for words in sentences
    ]


def batch_of(pairs: list[tuple[Tensor, ...]], device: torch.device) -> list[Tensor]:
    """The padded sources and targets, and their lengths."""
    sides = [nn.utils.rnn.pad_sequence(side, batch_first=True) for side in zip(*pairs, strict=True)]
    lengths = torch.tensor([[len(words) for words in pair] for pair in pairs])
    return [tensor.to(device) for tensor in (*sides, lengths)]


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
    usable = [n for n, pair in enumerate(text) if all(0 < len(s) <= options.longest for s in pair)]
    if not usable:
        parser.error(f"{options.text[0]} needs a pair of 1 to {options.longest} words a side")

    sources, targets = (number_words(side, options.vocabulary) for side in zip(*text, strict=True))
    # Pairs of like length go together, to waste little on padding.
    usable.sort(key=lambda n: (len(sources[n]), len(targets[n])))
    batches = [
        (rows, batch_of([(sources[n], targets[n]) for n in rows], options.device))
        for rows in (usable[i : i + options.batch] for i in range(0, len(usable), options.batch))
    ]
    torch.manual_seed(options.seed)
    shuffle = random.Random(options.seed).shuffle
    frequencies = torch.cat(targets).bincount() + 1.0
    model = NeuralAligner(int(torch.cat(sources).max()) + 1, frequencies, options.size)
    optimizer = torch.optim.Adam(model.to(options.device).parameters(), options.rate)
    for epoch in range(1, options.epochs + 1):
        shuffle(batches)
        total = 0.0
        for _, batch in batches:
            optimizer.zero_grad()
            likelihoods = model(*batch)
            (-likelihoods.mean()).backward()
            optimizer.step()
            total += likelihoods.sum().item()
        words = sum(len(targets[n]) for n in usable)
        print(f"epoch {epoch}: {total / words:.3f} nats per target word", file=sys.stderr)

    links: list[list[tuple[int, int]]] = [[] for _ in text]
    with torch.no_grad():
        for rows, (source, target, lengths) in batches:
            posteriors, *_ = model.alignments(model.ratios(source, target), lengths).marginals()
            for row, i, j in (posteriors > 0.5).nonzero().tolist():
                links[rows[row]].append((i, j))
    print("\n".join(map(format_links, links)))
    if gold:
        print(accuracy(links[: len(gold)], gold), file=sys.stderr)
    return model


if __name__ == "__main__":
    main()
