"""Induce a grammar from plain text: a neural PCFG over `tensorparse.LowRankPCFG`.

    python scripts/examples/neural_pcfg.py sentences.txt

The file has one tokenized sentence a line. A tenth is held out for the perplexity. Copy this
script and change the network; the parser needs only its five tensors of scores.
"""

import argparse
import math
import random
from collections import Counter

import torch
from torch import Tensor, nn

import tensorparse as tp
from tensorparse.formats.text import read_lines, tokenize

UNKNOWN = 0


class Residual(nn.Module):
    """Without the direct path, symbols soon become alike and the grammar is a unigram model."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.layer = nn.Linear(size, size)

    def forward(self, vectors: Tensor) -> Tensor:
        return vectors + self.layer(vectors).relu()


class NeuralPCFG(nn.Module):
    """Every probability comes from an embedding of its symbols, through a small network."""

    def __init__(self, words: int, nonterminals: int, preterminals: int, rank: int) -> None:
        super().__init__()
        size, self.nonterminals = 128, nonterminals
        self.symbols = nn.Parameter(torch.randn(nonterminals + preterminals, size))
        self.roots = nn.Parameter(torch.zeros(nonterminals))
        self.emit, self.head, self.left, self.right = (
            nn.Sequential(Residual(size), nn.Linear(size, outputs))
            for outputs in (words, rank, rank, rank)
        )

    def forward(self, words: Tensor, lengths: Tensor) -> tp.LowRankPCFG:
        phrases, tags = self.symbols.tensor_split([self.nonterminals])
        # A parent picks a rank and the rank picks each child, so the grammar is normalised.
        return tp.LowRankPCFG(
            terms=self.emit(tags).log_softmax(1).T[words],
            heads=self.head(phrases).log_softmax(1),
            lefts=self.left(self.symbols).log_softmax(0),
            rights=self.right(self.symbols).log_softmax(0),
            roots=self.roots.log_softmax(0),
            lengths=lengths,
        )


def batches(
    sentences: list[list[str]], numbers: dict[str, int], size: int, device: torch.device
) -> list[tuple[Tensor, Tensor]]:
    """Padded words and their lengths. Sentences of like length go together, to waste little."""
    rows = [torch.tensor([numbers.get(word, UNKNOWN) for word in words]) for words in sentences]
    rows.sort(key=len)
    return [
        (
            nn.utils.rnn.pad_sequence(group, batch_first=True).to(device),
            torch.tensor([len(row) for row in group], device=device),
        )
        for group in (rows[start : start + size] for start in range(0, len(rows), size))
    ]


@torch.no_grad()
def perplexity(model: NeuralPCFG, data: list[tuple[Tensor, Tensor]]) -> float:
    total = sum(model(words, lengths).log_partition().sum().item() for words, lengths in data)
    return math.exp(-total / sum(lengths.sum().item() for _, lengths in data))


def brackets(tree: tp.Multitree, words: list[str]) -> str:
    """A terminal of a dense distribution holds the position of its word."""
    if len(tree.children) == 1:
        return words[tree.children[0].word]
    return f"({' '.join(brackets(child, words) for child in tree.children)})"


def main(arguments: list[str] | None = None) -> NeuralPCFG:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", help="one tokenized sentence a line")
    parser.add_argument("--sentences", type=int, help="use only so many")
    parser.add_argument("--longest", type=int, default=30, help="skip sentences of more words")
    parser.add_argument("--vocabulary", type=int, default=5000)
    parser.add_argument("--nonterminals", type=int, default=60)
    parser.add_argument("--preterminals", type=int, default=120)
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--rate", type=float, default=2e-3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", type=torch.device, default="cpu")
    options = parser.parse_args(arguments)
    try:
        lines = [tokenize(line) for line in read_lines(options.text)]
    except (OSError, tp.TensorParseError) as error:
        parser.error(str(error))
    # A tree has at least two words.
    sentences = [words for words in lines if 2 <= len(words) <= options.longest][
        : options.sentences
    ]
    if len(sentences) < 2:
        parser.error(f"{options.text} needs two sentences of 2 to {options.longest} words")

    torch.manual_seed(options.seed)
    shuffle = random.Random(options.seed).shuffle
    shuffle(sentences)
    held = max(1, len(sentences) // 10)
    counts = Counter(word for words in sentences[held:] for word in words)
    # Words seen once stay unknown, so that the model learns what to do with a new one.
    known = [word for word, count in counts.most_common(options.vocabulary) if count > 1]
    numbers = {word: number for number, word in enumerate(known, UNKNOWN + 1)}
    training = batches(sentences[held:], numbers, options.batch, options.device)
    held_out = batches(sentences[:held], numbers, options.batch, options.device)

    model = NeuralPCFG(len(known) + 1, options.nonterminals, options.preterminals, options.rank)
    optimizer = torch.optim.Adam(model.to(options.device).parameters(), options.rate, (0.75, 0.999))
    for epoch in range(1, options.epochs + 1):
        shuffle(training)
        for words, lengths in training:
            optimizer.zero_grad()
            (-model(words, lengths).log_partition().mean()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 3.0)
            optimizer.step()
        print(f"epoch {epoch}: held-out perplexity {perplexity(model, held_out):.2f}", flush=True)

    for words in sentences[: min(held, 3)]:
        (batch,) = batches([words], numbers, 1, options.device)
        print(brackets(model(*batch).mbr()[0], words))
    return model


if __name__ == "__main__":
    main()
