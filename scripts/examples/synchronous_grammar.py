"""Learn a labelled synchronous grammar from a parallel text, through `tensorparse.DenseGMTG`.

    python scripts/examples/synchronous_grammar.py text.en text.de

The text is tokenized, in two files or in one with ||| between the sides. Nobody says what the
labels mean: the script prints the word pairs that each has come to stand for, and one multitree.
"""

import argparse
import random
import sys
from collections import Counter

import torch
from torch import Tensor, nn

import tensorparse as tp
from tensorparse.formats.parallel import read_parallel

UNKNOWN = "<unk>"
BOTH_SIDES = ["1,2 / 1,2", "1,2 / 2,1"]  # straight and inverted
ONE_SIDE = ["2,1 / 1", "1 / 2,1"]  # a source word, or a target word, that has no translation


class SynchronousGrammar(nn.Module):
    """A label chooses one production, or a source word and then a translation of that word."""

    def __init__(self, vocabularies: list[list[str]], labels: int, size: int) -> None:
        super().__init__()
        sources, targets = map(len, vocabularies)
        self.sizes = [labels**2] * len(BOTH_SIDES) + [labels] * len(ONE_SIDE) + [1]
        self.choices = nn.Parameter(torch.randn(labels, sum(self.sizes)))
        with torch.no_grad():  # At first each kind of choice is about as likely as another.
            for scores in self.choices.split(self.sizes, 1):
                scores -= scores.logsumexp(1, keepdim=True)
        self.roots = nn.Parameter(torch.zeros(labels))
        self.label_vectors = nn.Parameter(torch.randn(labels, size))
        self.source_vectors = nn.Embedding(sources, size)
        self.predict_source = nn.Linear(size, sources)
        self.predict_target = nn.Linear(size, targets)
        self.unlinked = nn.ParameterList(torch.zeros(count) for count in (sources, targets))

    def forward(self, source: Tensor, target: Tensor, lengths: Tensor) -> tp.DenseGMTG:
        labels = len(self.roots)
        *productions, to_words = self.choices.log_softmax(1).split(self.sizes, 1)
        rules = {
            key: scores.reshape(labels, labels, -1)
            for key, scores in zip(BOTH_SIDES + ONE_SIDE, productions, strict=True)
        }
        terms = [
            scores.log_softmax(0)[words, None]
            for scores, words in zip(self.unlinked, (source, target), strict=True)
        ]
        of_sources = (self.predict_source(self.label_vectors).log_softmax(1) + to_words).T[source]
        words, places = source.unique(return_inverse=True)
        translations = self.predict_target(self.source_vectors(words)).log_softmax(1)
        of_targets = translations[places[:, :, None], target[:, None, :]]
        links = of_sources[:, :, None, :] + of_targets[..., None]  # [B, N, M, labels]
        return tp.DenseGMTG(terms, rules, self.roots.log_softmax(0), lengths, links=links)


def vocabulary_of(sentences: list[list[str]], most: int) -> list[str]:
    counts = Counter(word for words in sentences for word in words)
    return [UNKNOWN, *(word for word, _ in counts.most_common(most))]


def batches_of(pairs: list, vocabularies: list[list[str]], size: int, device: torch.device) -> list:
    """Padded sources and targets, and their lengths. Pairs of like length go together."""
    numbers = [{word: n for n, word in enumerate(words)} for words in vocabularies]
    pairs, batches = sorted(pairs, key=lambda pair: [len(side) for side in pair]), []
    for first in range(0, len(pairs), size):
        own, tensors = pairs[first : first + size], []
        for side, known in zip(zip(*own, strict=True), numbers, strict=True):
            rows = [torch.tensor([known.get(word, 0) for word in words]) for words in side]
            tensors.append(nn.utils.rnn.pad_sequence(rows, batch_first=True))
        tensors.append(torch.tensor([[len(side) for side in pair] for pair in own]))
        batches.append([tensor.to(device) for tensor in tensors])
    return batches


@torch.no_grad()
def nats_per_word(model: SynchronousGrammar, batches: list) -> float:
    total = sum(model(*batch).log_partition().sum() for batch in batches)
    return -float(total / sum(lengths.sum() for *_, lengths in batches))


@torch.no_grad()
def describe(model: SynchronousGrammar, batches: list, vocabularies: list[list[str]]) -> None:
    """Print each label's commonest word pairs, by the marginals of `links`."""
    sources, targets = vocabularies
    counts = [Counter() for _ in model.roots]
    for source, target, lengths in batches:
        links = model(source, target, lengths).marginals()[-1]
        for b, i, j, label in (links > 0.5).nonzero().tolist():
            counts[label][f"{sources[source[b, i]]}/{targets[target[b, j]]}"] += 1
    for label, own in enumerate(counts):
        print(f"#{label}:", *[pair for pair, _ in own.most_common(6)] or ["(phrases)"])
    source, target, lengths = batches[len(batches) // 2]
    print(*(sources[word] for word in source[0, : lengths[0, 0]]), end=" ||| ")
    print(*(targets[word] for word in target[0, : lengths[0, 1]]))
    print(model(source, target, lengths).argmax()[0])


def main(arguments: list[str] | None = None) -> list[float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", nargs="+", help="two files, or one with ||| between the sides")
    parser.add_argument("--pairs", type=int, default=4000, help="use only so many")
    parser.add_argument("--longest", type=int, default=10, help="leave longer pairs out")
    parser.add_argument("--labels", type=int, default=8)
    parser.add_argument("--vocabulary", type=int, default=1000)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--rate", type=float, default=0.02)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", type=torch.device, default="cpu")
    options = parser.parse_args(arguments)
    try:
        text = list(read_parallel(options.text, components=2))
    except (OSError, tp.TensorParseError) as error:
        parser.error(str(error))
    text = [pair for pair in text if all(0 < len(side) <= options.longest for side in pair)]
    text = [[[word.lower() for word in side] for side in pair] for pair in text[: options.pairs]]
    if len(text) < 2:
        parser.error(f"{options.text[0]} needs two pairs of 1 to {options.longest} words a side")

    held_out = text[::10]
    del text[::10]
    vocabularies = [vocabulary_of(side, options.vocabulary) for side in zip(*text, strict=True)]
    training, testing = (
        batches_of(pairs, vocabularies, options.batch, options.device) for pairs in (text, held_out)
    )
    torch.manual_seed(options.seed)
    model = SynchronousGrammar(vocabularies, options.labels, options.size).to(options.device)
    optimizer = torch.optim.Adam(model.parameters(), options.rate)
    order, losses = random.Random(options.seed), []
    for epoch in range(1, options.epochs + 1):
        for batch in order.sample(training, len(training)):
            optimizer.zero_grad()
            (-model(*batch).log_partition().mean()).backward()
            optimizer.step()
        losses.append(nats_per_word(model, testing))
        print(f"epoch {epoch}: {losses[-1]:.3f} nats per held-out word", file=sys.stderr)
    describe(model, training, vocabularies)
    return losses


if __name__ == "__main__":
    main()
