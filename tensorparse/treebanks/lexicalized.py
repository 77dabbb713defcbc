"""A bilexical PCFG from a monolingual treebank: recipe step T2, lexicalized."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate

import torch
from jaxtyping import Float, Int64
from torch import Tensor, nn

from tensorparse.deduction.constraints import Posterior
from tensorparse.deduction.inputs import Multitext
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar, Candidates, Words
from tensorparse.parser.parser import parse
from tensorparse.parser.parses import Parses
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.markovization import Markovization
from tensorparse.treebanks.pcfg import SmoothedTreebank

# Each different outcome seen in a context counts this often for backing off from it.
_CAUTION = 5.0


class LexicalizedPCFG(nn.Module):
    """Pr(production, dependent word | label, head word), smoothed so that any sentence parses.

    `grammar` is a plain PCFG whose labels hold their head's tag, and `heads` has the head child
    of each of its productions. Words enter through `score`, the log of the ratio by which they
    change a binary production's share of a tree's probability:

        Pr(production | label, head word)     Pr(dependent word | attachment, head word)
        ---------------------------------  ×  ------------------------------------------
             Pr(production | label)               Pr(dependent word | its tag)

    An attachment is a dependent's label and side, with the category and tag of its parent. The
    head word has a say only among a label's binary productions.
    """

    heads: Int64[Tensor, " productions"]
    _labels: Int64[Tensor, " productions"]
    _attachments: Int64[Tensor, " productions"]

    def __init__(self, treebank: SmoothedTreebank) -> None:
        super().__init__()
        self.grammar = treebank.grammar()
        self._ids = {word: number for number, word in enumerate(self.grammar.table.words)}
        self._words = len(self._ids)
        productions = {key: number for number, key in enumerate(treebank.rewrites)}
        labels = self.grammar.table.lhs.tolist()
        probabilities = list(treebank.rewrites.values())
        binary_mass: defaultdict[int, float] = defaultdict(float)
        for (_, rewrite), number in productions.items():
            binary_mass[labels[number]] += probabilities[number] * (len(rewrite.children) == 2)

        # Attachment 0 is that of the productions which no tree has used.
        attachments = [0] * len(labels)
        names: dict[tuple, int] = {(): 0}
        choices, by_tag, by_word = [], [], []
        for contexts, rewrite, parent, dependent in treebank.steps:
            if dependent is None:
                continue
            head, word = self._ids[parent.word], self._ids[dependent.word]
            name = parent.category, parent.tag, rewrite.head, rewrite.children[1 - rewrite.head]
            attachment = names.setdefault(name, len(names))
            for context in contexts:
                label = labels[number := productions[context, rewrite]]
                attachments[number] = attachment
                share = probabilities[number] / binary_mass[label]
                choices.append((label * self._words + head, number, share))
            emission = treebank.emissions[dependent.tag, dependent.word]
            by_tag.append((attachment, word, emission))
            by_word.append((attachment * self._words + head, word, emission))
        self._choices = _Evidence(choices, len(labels))
        self._by_tag = _Evidence(by_tag, self._words)
        self._by_word = _Evidence(by_word, self._words)

        heads = [rewrite.head for _, rewrite in productions] + [0] * len(treebank.emissions)
        buffers = {"heads": heads, "_labels": labels, "_attachments": attachments}
        for buffer, values in buffers.items():
            self.register_buffer(buffer, torch.tensor(values, device="cpu"))

    @classmethod
    def from_trees(cls, trees: Iterable[Multitree], *, siblings: bool = False) -> "LexicalizedPCFG":
        """With `siblings`, a dependent also depends on the one before it, in a larger grammar."""
        return cls(SmoothedTreebank(trees, Markovization(False, True, siblings)))

    def word_ids(self, words: Sequence[str]) -> Int64[Tensor, " words"]:
        """The numbers by which `score` knows these words, or the classes of the unknown ones."""
        ids = [self._ids[self.grammar.known_word(0, word)] for word in words]
        return self.heads.new_tensor(ids)

    def score(
        self,
        productions: Int64[Tensor, " edges"],
        head_words: Int64[Tensor, " edges"],
        dependent_words: Int64[Tensor, " edges"],
    ) -> Float[Tensor, " edges"]:
        """What to add to the log weights of binary productions that join these words."""
        attachments = self._attachments[productions]
        choice = self._choices(self._labels[productions] * self._words + head_words, productions)
        word = self._by_tag(attachments, dependent_words)
        word = self._by_word(attachments * self._words + head_words, dependent_words, word)
        return (choice * word).log()

    def bilexical(self) -> BilexicalGrammar:
        """The whole model, as a grammar that a `Parser` takes."""
        return BilexicalGrammar(self.grammar, self.heads, self._scorer)

    def parse(self, sentences: Iterable[Multitext], *, threshold: float = 1e-3) -> Parses:
        """Parse in two passes: without the words' say, and then with it.

        The second pass keeps to constituents whose posterior in the first is at least `threshold`.
        At 0 there is only the second pass, which is exact and takes time in the fifth power of
        the length.
        """
        if not 0 <= threshold <= 1:
            raise InputError(f"threshold must be from 0 to 1, not {threshold}")
        if threshold == 0:
            return parse(self.bilexical(), sentences)
        sentences = list(sentences) if isinstance(sentences, Iterator) else sentences
        likely = Posterior(parse(self.grammar, sentences), threshold, lambda link: link)
        return parse(self.bilexical(), sentences, pruning=likely)

    def _scorer(self, batch: Words) -> Callable[[Candidates], Tensor]:
        ids = self.word_ids([word for (words,) in batch for word in words])
        starts = ids.new_tensor([0, *accumulate(len(words) for (words,) in batch)])

        def score(candidates: Candidates) -> Tensor:
            first = starts[candidates.sentences]
            heads, dependents = first + candidates.heads[:, 0], first + candidates.dependents[:, 0]
            return self.score(candidates.productions, ids[heads], ids[dependents])

        return score


class _Evidence(nn.Module):
    """Witten-Bell estimates of Pr(outcome | context), as ratios to a prior probability."""

    contexts: Int64[Tensor, " contexts"]
    backoffs: Float[Tensor, " contexts"]
    pairs: Int64[Tensor, " pairs"]
    boosts: Float[Tensor, " pairs"]

    def __init__(self, events: list[tuple[int, int, float]], outcomes: int) -> None:
        """Each event is a context, an outcome below `outcomes`, and that outcome's prior."""
        super().__init__()
        self.outcomes = outcomes
        seen: defaultdict[int, Counter[tuple[int, float]]] = defaultdict(Counter)
        for context, outcome, prior in events:
            seen[context][outcome, prior] += 1
        contexts, backoffs, pairs, boosts = sorted(seen), [], [], []
        for row, context in enumerate(contexts):
            reserved = _CAUTION * len(seen[context])
            total = seen[context].total() + reserved
            backoffs.append(reserved / total)
            for (outcome, prior), count in sorted(seen[context].items()):
                pairs.append(row * outcomes + outcome)
                boosts.append(count / total / prior)
        # A last entry, above every key, answers for whatever was not seen.
        beyond = torch.iinfo(torch.int64).max
        for name, keys in {"contexts": contexts, "pairs": pairs}.items():
            self.register_buffer(name, torch.tensor([*keys, beyond], device="cpu"))
        for name, values in {"backoffs": [*backoffs, 1], "boosts": [*boosts, 0]}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64, device="cpu"))

    def forward(self, contexts: Tensor, outcomes: Tensor, vaguer: Tensor | float = 1.0) -> Tensor:
        """The ratios, backing off to the ratios `vaguer`."""
        rows = _find(self.contexts, contexts)
        pairs = _find(self.pairs, rows * self.outcomes + outcomes)
        return self.boosts[pairs] + self.backoffs[rows] * vaguer


def _find(keys: Int64[Tensor, " keys"], wanted: Tensor) -> Tensor:
    places = torch.searchsorted(keys, wanted)
    return torch.where(keys[places] == wanted, places, len(keys) - 1)
