"""Learn a labelled synchronous grammar from a parallel text, through `tensorparse.DenseGMTG`.

    python scripts/examples/synchronous_grammar.py text.en text.de

The text is tokenized, in two files or in one with ||| between the sides. Nobody says what the
labels mean: the script prints the word pairs that each has come to stand for, and one multitree.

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
from tensorparse.formats.parallel import read_parallel

UNKNOWN = "<unk>"
# The kinds of production, as the order of their two children in the source and in the target.
BOTH_SIDES = ["1,2 / 1,2", "1,2 / 2,1"]  # straight and inverted
ONE_SIDE = ["2,1 / 1", "1 / 2,1"]  # a source word, or a target word, that has no translation

Pair = tuple[list[str], list[str]]


class Batch(NamedTuple):
    source: Int[Tensor, "B N"]
    target: Int[Tensor, "B M"]
    lengths: Int[Tensor, "B 2"]


class SynchronousGrammar(nn.Module):
    """A label chooses one production, or a source word and then a translation of that word."""

    def __init__(self, vocabularies: list[list[str]], labels: int, size: int) -> None:
        super().__init__()
        source_types, target_types = map(len, vocabularies)
        # How many choices a label has of each kind: two labelled children, one labelled child
        # beside an untranslated word, and last the one choice of a pair of words.
        self.choice_counts = [labels**2] * len(BOTH_SIDES) + [labels] * len(ONE_SIDE) + [1]
        self.choices = nn.Parameter(torch.randn(labels, sum(self.choice_counts)))
        with torch.no_grad():  # At first each kind of choice is about as likely as another.
            for scores in self.choices.split(self.choice_counts, 1):
                scores -= scores.logsumexp(1, keepdim=True)
        self.roots = nn.Parameter(torch.zeros(labels))
        self.label_vectors = nn.Parameter(torch.randn(labels, size))
        self.source_vectors = nn.Embedding(source_types, size)
        self.predict_source = nn.Linear(size, source_types)
        self.predict_target = nn.Linear(size, target_types)
        self.untranslated_sources = nn.Parameter(torch.zeros(source_types))
        self.untranslated_targets = nn.Parameter(torch.zeros(target_types))

    def forward(
        self, source: Int[Tensor, "B N"], target: Int[Tensor, "B M"], lengths: Int[Tensor, "B 2"]
    ) -> tp.DenseGMTG:
        labels = len(self.roots)
        *productions, word_pair = self.choices.log_softmax(1).split(self.choice_counts, 1)
        rules = {
            kind: rearrange(scores, "parent (first second) -> parent first second", first=labels)
            for kind, scores in zip(BOTH_SIDES + ONE_SIDE, productions, strict=True)
        }
        # A word with no translation has the one label of its own side.
        terms = [
            rearrange(self.untranslated_sources.log_softmax(0)[source], "B N -> B N 1"),
            rearrange(self.untranslated_targets.log_softmax(0)[target], "B M -> B M 1"),
        ]
        links = self.link_scores(source, target, word_pair)
        return tp.DenseGMTG(terms, rules, self.roots.log_softmax(0), lengths, links=links)

    def link_scores(
        self,
        source: Int[Tensor, "B N"],
        target: Int[Tensor, "B M"],
        word_pair: Float[Tensor, "label 1"],
    ) -> Float[Tensor, "B N M label"]:
        """log p(a pair of words | label) p(source word | label) p(target word | source word)."""
        emissions = self.predict_source(self.label_vectors).log_softmax(1) + word_pair
        of_sources = rearrange(emissions, "label word -> word label")[source]
        # The softmax over the targets is computed once for each distinct source word.
        distinct, row_of_word = source.unique(return_inverse=True)
        translations = self.predict_target(self.source_vectors(distinct)).log_softmax(1)
        rows = rearrange(row_of_word, "B N -> B N 1")
        columns = rearrange(target, "B M -> B 1 M")
        of_targets = rearrange(translations[rows, columns], "B N M -> B N M 1")
        return rearrange(of_sources, "B N label -> B N 1 label") + of_targets


def vocabulary_of(sentences: list[list[str]], most: int) -> list[str]:
    counts = Counter(word for words in sentences for word in words)
    return [UNKNOWN, *(word for word, _ in counts.most_common(most))]


def padded(sentences: list[list[str]], numbers: dict[str, int]) -> Int[Tensor, "B words"]:
    unknown = numbers[UNKNOWN]
    rows = [torch.tensor([numbers.get(word, unknown) for word in words]) for words in sentences]
    return pad_sequence(rows, batch_first=True)


def batches_of(
    pairs: list[Pair], vocabularies: list[list[str]], size: int, device: torch.device
) -> list[Batch]:
    """Pairs of like length go together, to waste little on padding."""
    source_numbers, target_numbers = (
        {word: number for number, word in enumerate(words)} for words in vocabularies
    )
    pairs = sorted(pairs, key=lambda pair: [len(side) for side in pair])
    batches = []
    for start in range(0, len(pairs), size):
        group = pairs[start : start + size]
        sources = padded([source for source, _ in group], source_numbers)
        targets = padded([target for _, target in group], target_numbers)
        lengths = torch.tensor([[len(source), len(target)] for source, target in group])
        batches.append(Batch(sources.to(device), targets.to(device), lengths.to(device)))
    return batches


@torch.no_grad()
def nats_per_word(model: SynchronousGrammar, batches: list[Batch]) -> float:
    total = sum(model(*batch).log_partition().sum() for batch in batches)
    return -float(total / sum(batch.lengths.sum() for batch in batches))


@torch.no_grad()
def describe(
    model: SynchronousGrammar, batches: list[Batch], vocabularies: list[list[str]]
) -> None:
    """Print each label's commonest word pairs, by the marginals of `links`, and one multitree."""
    source_words, target_words = vocabularies
    counts_by_label = [Counter() for _ in model.roots]
    for source, target, lengths in batches:
        *_, links = model(source, target, lengths).marginals()
        for pair, i, j, label in (links > 0.5).nonzero().tolist():
            words = f"{source_words[source[pair, i]]}/{target_words[target[pair, j]]}"
            counts_by_label[label][words] += 1
    for label, counts in enumerate(counts_by_label):
        commonest = " ".join(words for words, _ in counts.most_common(6))
        print(f"#{label}: {commonest or '(phrases)'}")

    source, target, lengths = batches[len(batches) // 2]
    n, m = lengths[0].tolist()
    print(*(source_words[word] for word in source[0, :n]), end=" ||| ")
    print(*(target_words[word] for word in target[0, :m]))
    print(model(source, target, lengths).argmax()[0])


def lower_case(words: list[str]) -> list[str]:
    return [word.lower() for word in words]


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
    text = [(lower_case(source), lower_case(target)) for source, target in text[: options.pairs]]
    if len(text) < 2:
        parser.error(f"{options.text[0]} needs two pairs of 1 to {options.longest} words a side")

    held_out = text[::10]
    del text[::10]
    vocabularies = [vocabulary_of(side, options.vocabulary) for side in zip(*text, strict=True)]
    training = batches_of(text, vocabularies, options.batch, options.device)
    testing = batches_of(held_out, vocabularies, options.batch, options.device)
    torch.manual_seed(options.seed)
    model = SynchronousGrammar(vocabularies, options.labels, options.size).to(options.device)
    optimizer = torch.optim.Adam(model.parameters(), options.rate)
    order = random.Random(options.seed)
    losses = []
    for epoch in range(1, options.epochs + 1):
        for batch in order.sample(training, len(training)):
            optimizer.zero_grad()
            loss = -model(*batch).log_partition().mean()
            loss.backward()
            optimizer.step()
        losses.append(nats_per_word(model, testing))
        print(f"epoch {epoch}: {losses[-1]:.3f} nats per held-out word", file=sys.stderr)
    describe(model, training, vocabularies)
    return losses


if __name__ == "__main__":
    main()
