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
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import tensorparse as tp
from tensorparse.formats.text import read_lines, tokenize

UNKNOWN = 0
EMBEDDING_SIZE = 128

#: The padded words of B sentences of up to N words, and their lengths.
Batch = tuple[Int[Tensor, "B N"], Int[Tensor, " B"]]


class Residual(nn.Module):
    """Without the direct path, symbols soon become alike and the grammar is a unigram model."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.layer = nn.Linear(size, size)

    def forward(self, vectors: Float[Tensor, "symbols size"]) -> Float[Tensor, "symbols size"]:
        return vectors + self.layer(vectors).relu()


def small_network(outputs: int) -> nn.Module:
    return nn.Sequential(Residual(EMBEDDING_SIZE), nn.Linear(EMBEDDING_SIZE, outputs))


class NeuralPCFG(nn.Module):
    """Every probability comes from an embedding of its symbols, through a small network."""

    def __init__(self, words: int, nonterminals: int, preterminals: int, rank: int) -> None:
        super().__init__()
        self.nonterminals = nonterminals
        self.symbols = nn.Parameter(torch.randn(nonterminals + preterminals, EMBEDDING_SIZE))
        self.roots = nn.Parameter(torch.zeros(nonterminals))
        self.emit = small_network(words)
        self.head = small_network(rank)
        self.left = small_network(rank)
        self.right = small_network(rank)

    def forward(self, words: Int[Tensor, "B N"], lengths: Int[Tensor, " B"]) -> tp.LowRankPCFG:
        phrases, tags = self.symbols.tensor_split([self.nonterminals])
        emissions = rearrange(self.emit(tags).log_softmax(1), "tag word -> word tag")
        # A parent picks a rank and the rank picks each child, so the grammar is normalised.
        return tp.LowRankPCFG(
            terms=emissions[words],
            heads=self.head(phrases).log_softmax(1),
            lefts=self.left(self.symbols).log_softmax(0),
            rights=self.right(self.symbols).log_softmax(0),
            roots=self.roots.log_softmax(0),
            lengths=lengths,
        )


def batches_of(
    sentences: list[list[str]], numbers: dict[str, int], size: int, device: torch.device
) -> list[Batch]:
    """Sentences of like length go together, to waste little on padding."""
    rows = [torch.tensor([numbers.get(word, UNKNOWN) for word in words]) for words in sentences]
    rows.sort(key=len)
    batches = []
    for start in range(0, len(rows), size):
        group = rows[start : start + size]
        lengths = torch.tensor([len(row) for row in group], device=device)
        batches.append((pad_sequence(group, batch_first=True).to(device), lengths))
    return batches


@torch.no_grad()
def perplexity(model: NeuralPCFG, batches: list[Batch]) -> float:
    log_likelihood, word_count = 0.0, 0
    for words, lengths in batches:
        log_likelihood += model(words, lengths).log_partition().sum().item()
        word_count += lengths.sum().item()
    return math.exp(-log_likelihood / word_count)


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
    sentences = [words for words in lines if 2 <= len(words) <= options.longest]
    sentences = sentences[: options.sentences]
    if len(sentences) < 2:
        parser.error(f"{options.text} needs two sentences of 2 to {options.longest} words")

    torch.manual_seed(options.seed)
    order = random.Random(options.seed)
    order.shuffle(sentences)
    tenth = max(1, len(sentences) // 10)
    held_out, training = sentences[:tenth], sentences[tenth:]
    counts = Counter(word for words in training for word in words)
    # Words seen once stay unknown, so that the model learns what to do with a new one.
    known = [word for word, count in counts.most_common(options.vocabulary) if count > 1]
    numbers = {word: number for number, word in enumerate(known, UNKNOWN + 1)}
    training_batches = batches_of(training, numbers, options.batch, options.device)
    held_out_batches = batches_of(held_out, numbers, options.batch, options.device)

    model = NeuralPCFG(len(known) + 1, options.nonterminals, options.preterminals, options.rank)
    model.to(options.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=options.rate, betas=(0.75, 0.999))
    for epoch in range(1, options.epochs + 1):
        order.shuffle(training_batches)
        for words, lengths in training_batches:
            optimizer.zero_grad()
            loss = -model(words, lengths).log_partition().mean()
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), 3.0)
            optimizer.step()
        figure = perplexity(model, held_out_batches)
        print(f"epoch {epoch}: held-out perplexity {figure:.2f}", flush=True)

    for sentence in held_out[:3]:
        (batch,) = batches_of([sentence], numbers, 1, options.device)
        (tree,) = model(*batch).mbr()
        print(brackets(tree, sentence))
    return model


if __name__ == "__main__":
    main()
