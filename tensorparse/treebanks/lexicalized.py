"""A bilexical PCFG from a monolingual treebank: recipe step T2, lexicalized."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate

import torch
from jaxtyping import Float, Int64
from torch import Tensor, nn

from tensorparse.deduction.inputs import Multitext
from tensorparse.formats.text import FilePath
from tensorparse.grammar.bilexical import BatchTokens, BilexicalGrammar, Candidates
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.coarse_to_fine import CoarseToFine
from tensorparse.parser.parser import parse
from tensorparse.parser.parses import Parses
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.lexicalized_file import read_lexicalized, write_lexicalized
from tensorparse.treebanks.markovization import Markovization
from tensorparse.treebanks.pcfg import SmoothedTreebank
from tensorparse.treebanks.witten_bell import Sighting, WittenBellRatios, witten_bell_tables

#: The least posterior, under the plain PCFG, of a constituent that is kept by default.
DEFAULT_THRESHOLD = 1e-3


class LexicalizedPCFG(nn.Module):
    """Pr(production, dependent word | label, head word), smoothed so that any sentence parses.

    `grammar` is a plain PCFG whose labels hold their head's tag, and `heads` has the head child
    of each of its productions. Words enter through `score`, the log of the ratio by which they
    change a binary production's share of a tree's probability:

        Pr(production | label, head word)     Pr(dependent word | attachment, head word)
        ---------------------------------  ×  ------------------------------------------
             Pr(production | label)               Pr(dependent word | its tag)

    An attachment is a dependent's label and side, with the category and tag of its parent. The
    head word changes only the choice among a label's binary productions.
    """

    heads: Int64[Tensor, " productions"]
    _labels: Int64[Tensor, " productions"]
    _attachments: Int64[Tensor, " productions"]

    def __init__(self, treebank: SmoothedTreebank) -> None:
        grammar = treebank.grammar()
        self._assemble(grammar, _lexical_tensors(treebank, grammar))

    @classmethod
    def from_trees(cls, trees: Iterable[Multitree], *, siblings: bool = False) -> "LexicalizedPCFG":
        """With `siblings`, a dependent also depends on the one before it, in a larger grammar."""
        markovization = Markovization(parents=False, head_tags=True, siblings=siblings)
        return cls(SmoothedTreebank(trees, markovization))

    @classmethod
    def load(cls, path: FilePath) -> "LexicalizedPCFG":
        """The model that `save` or `tensorparse grammar --lexicalized` wrote, on the CPU."""
        model = cls.__new__(cls)
        model._assemble(*read_lexicalized(path))
        return model

    def save(self, path: FilePath) -> None:
        """Write the model to one file, which `load` and `tensorparse parse` read."""
        write_lexicalized(path, self.grammar, self.state_dict())

    def word_ids(self, words: Sequence[str]) -> Int64[Tensor, " words"]:
        """The numbers by which `score` knows these words, or the classes of the unknown ones."""
        ids = {word: self._ids[self.grammar.known_word(0, word)] for word in set(words)}
        return self.heads.new_tensor([ids[word] for word in words])

    def score(
        self,
        productions: Int64[Tensor, " edges"],
        head_words: Int64[Tensor, " edges"],
        dependent_words: Int64[Tensor, " edges"],
    ) -> Float[Tensor, " edges"]:
        """What to add to the log weights of binary productions that join these words."""
        attachments, words = self._attachments[productions], len(self._ids)
        choice = self._choices(self._labels[productions] * words + head_words, productions)
        without_head = self._by_tag(attachments, dependent_words)
        dependent = self._by_word(attachments * words + head_words, dependent_words, without_head)
        return (choice * dependent).log()

    def bilexical(self) -> BilexicalGrammar:
        """The whole model, as a grammar that a `Parser` takes."""
        return BilexicalGrammar(self.grammar, self.heads, self._scorer)

    def parse(
        self, sentences: Iterable[Multitext], *, threshold: float = DEFAULT_THRESHOLD
    ) -> Parses:
        """Parse in two passes: under the plain PCFG on the dense chart, and then with head words.

        The second pass keeps to constituents whose posterior in the first is at least `threshold`.
        At 0 there is only the second pass, which is exact and takes time in the fifth power of
        the length.
        """
        return parse(self.bilexical(), sentences, pruning=CoarseToFine(threshold))

    def _assemble(self, grammar: Grammar, tensors: Mapping[str, Tensor]) -> None:
        """Set the module up from `tensors`, which are named as in its `state_dict`."""

        def ratios(name: str, outcomes: int) -> WittenBellRatios:
            parts = ("contexts", "backoffs", "pairs", "boosts")
            return WittenBellRatios(outcomes, *(tensors[f"{name}.{part}"] for part in parts))

        super().__init__()
        self.grammar = grammar
        self._ids = {word: number for number, word in enumerate(grammar.table.words)}
        self._choices = ratios("_choices", len(grammar))
        self._by_tag = ratios("_by_tag", len(self._ids))
        self._by_word = ratios("_by_word", len(self._ids))
        for name in ("heads", "_labels", "_attachments"):
            self.register_buffer(name, tensors[name])

    def _scorer(self, batch: BatchTokens) -> Callable[[Candidates], Float[Tensor, " candidates"]]:
        ids = self.word_ids([word for (words,) in batch for word in words])
        starts = ids.new_tensor([0, *accumulate(len(words) for (words,) in batch)])

        def score(candidates: Candidates) -> Float[Tensor, " candidates"]:
            first = starts[candidates.sentences]
            heads, dependents = first + candidates.heads[:, 0], first + candidates.dependents[:, 0]
            return self.score(candidates.productions, ids[heads], ids[dependents])

        return score


def _lexical_tensors(treebank: SmoothedTreebank, grammar: Grammar) -> dict[str, Tensor]:
    """The model's tensors, other than the grammar's, from the head words of the treebank."""
    word_ids = {word: number for number, word in enumerate(grammar.table.words)}
    words = len(word_ids)
    productions = {key: number for number, key in enumerate(treebank.rewrites)}
    labels = grammar.table.lhs.tolist()
    probabilities = list(treebank.rewrites.values())
    binary_mass: defaultdict[int, float] = defaultdict(float)
    for (_, rewrite), number in productions.items():
        if len(rewrite.children) == 2:
            binary_mass[labels[number]] += probabilities[number]

    # Attachment 0 is that of the productions which no tree has used.
    attachments = [0] * len(labels)
    attachment_ids: dict[tuple, int] = {(): 0}
    choices, by_tag, by_word = [], [], []
    for contexts, rewrite, parent, dependent in treebank.steps:
        if dependent is None:
            continue
        head, word = word_ids[parent.word], word_ids[dependent.word]
        key = parent.category, parent.tag, rewrite.head, rewrite.children[1 - rewrite.head]
        attachment = attachment_ids.setdefault(key, len(attachment_ids))
        for context in contexts:
            number = productions[context, rewrite]
            attachments[number] = attachment
            share = probabilities[number] / binary_mass[labels[number]]
            choices.append(Sighting(labels[number] * words + head, number, share))
        emission = treebank.emissions[dependent.tag, dependent.word]
        by_tag.append(Sighting(attachment, word, emission))
        by_word.append(Sighting(attachment * words + head, word, emission))

    heads = [rewrite.head for _, rewrite in productions] + [0] * len(treebank.emissions)
    columns = {"heads": heads, "_labels": labels, "_attachments": attachments}
    tensors = {name: torch.tensor(values, device="cpu") for name, values in columns.items()}
    for name, sightings, outcomes in [
        ("_choices", choices, len(labels)),
        ("_by_tag", by_tag, words),
        ("_by_word", by_word, words),
    ]:
        tables = witten_bell_tables(sightings, outcomes)
        tensors |= {f"{name}.{part}": table for part, table in tables.items()}
    return tensors
