"""A grammar for some sentences, with a copy of each production for each place that it matches.

Every input word is replaced by a *stand-in* that occurs nowhere else, and each copy reads the
stand-ins of its own place. So a copy can have a weight of its own, which depends on its context,
and the parser and the decoder run as they do for any grammar.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import torch
from jaxtyping import Bool, Int64
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tensorparse.deduction.inputs import TokenizedMultitext
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import COPY, Terminal
from tensorparse.structures.table import Pattern
from tensorparse.tensors.keyed_sums import look_up
from tensorparse.tensors.ragged import Groups, ranges, where_true

#: Fills the rows of productions that have fewer words than the longest.
NO_WORD = -1


@dataclass(frozen=True)
class ProductionsInContext:
    """What a network scores: productions, each at one place in one sentence.

    Every production reads at least one word. Rows are filled up with -1.
    """

    #: The input sentences, as lists of words.
    sentences: Sequence[Sequence[str]]
    #: The sentence that each production is in.
    sentence: Int64[Tensor, " productions"]
    #: The positions of the words that it reads, from left to right. Nonterminals fill any gaps.
    reads: Int64[Tensor, "productions read"]
    #: The words that it writes, in their order, as places in `words`.
    writes: Int64[Tensor, "productions written"]
    #: Every word that one of the productions writes.
    words: Sequence[str]

    def __len__(self) -> int:
        return len(self.sentence)


@dataclass(frozen=True)
class AnchoredGrammar:
    """`grammar` lists the `productions` first, and then those that read no word, such as glue."""

    grammar: Grammar
    productions: ProductionsInContext
    #: What to parse: each sentence's stand-ins, and None for each output.
    inputs: list[TokenizedMultitext]
    #: The word that each stand-in replaces.
    originals: dict[str, str]

    def restore(self, tree: Multitree) -> Multitree:
        """A multitree of this grammar, with the input's own words."""
        restored: dict[int, Multitree] = {}
        for node in reversed(list(tree.nodes())):
            children = tuple(
                Terminal(child.component, self.originals.get(str(child.word), child.word))
                if isinstance(child, Terminal)
                else restored[id(child)]
                for child in node.children
            )
            restored[id(node)] = replace(node, children=children, rule=None)
        return restored[id(tree)]


class Anchoring:
    """Finds where a grammar's productions match, by a trie of the words that they read.

    An arc of the trie is a word, and whether a nonterminal stands between it and the word before.
    """

    def __init__(self, grammar: Grammar, component: int) -> None:
        """`component` is the only input. A production that copies a word must read no other."""
        self.grammar, self.component, table = grammar, component, grammar.table
        self._numbers = {word: number for number, word in enumerate(table.words)}
        outputs = [d for d in range(table.components) if d != component]

        def by_production(rows: list[list[int]]) -> Int64[Tensor, "productions longest"]:
            tensors = [table.lhs.new_tensor(row) for row in rows]
            return pad_sequence(tensors, batch_first=True, padding_value=NO_WORD)[table.pattern]

        # Which of each production's children are the words that it reads, and that it writes.
        self._read = by_production([_words(own, [component]) for own in table.patterns])
        self._written = by_production([_words(own, outputs) for own in table.patterns])
        after_gap = by_production([_after_gap(own, component) for own in table.patterns])

        self._levels: list[Int64[Tensor, " arcs"]] = []
        self._nodes = 1
        nodes = torch.zeros_like(table.lhs)
        for children, gaps in zip(self._read.unbind(1), after_gap.unbind(1), strict=True):
            going = where_true(children != NO_WORD)
            words = table.symbols[table.offsets[going] + children[going]]
            arcs, numbers = self._arcs(nodes[going], gaps[going], words).unique(return_inverse=True)
            self._levels.append(arcs)
            nodes[going] = self._nodes + numbers
            self._nodes += len(arcs)
        self._ending_at = Groups.by(nodes, self._nodes)
        self._wordless = where_true(nodes == 0)

    def anchor(
        self, sentences: Sequence[Sequence[str]], allowed: Bool[Tensor, " P"] | None = None
    ) -> AnchoredGrammar:
        """The grammar for these sentences, of all productions or of the `allowed` ones."""
        grammar, tensor = self.grammar, self.grammar.table.lhs.new_tensor
        numbers = dict(self._numbers)
        tokens = tensor([numbers.setdefault(word, len(numbers)) for word in chain(*sentences)])
        lengths = tensor(list(map(len, sentences)))
        sentence_of, position_of = ranges(torch.zeros_like(lengths), lengths)
        nodes, places = self._matches(tokens, lengths[sentence_of] - position_of - 1)
        owners, chosen = self._ending_at.expand(nodes)
        if allowed is not None:
            owners, chosen = owners[allowed[chosen]], chosen[allowed[chosen]]
        places, rows = places[owners], torch.cat([chosen, self._wordless])
        table = grammar.table.select(rows)

        starts = table.offsets[: len(chosen), None]
        is_read, is_written = places != NO_WORD, self._written[chosen] != NO_WORD
        written_at = (starts + self._written[chosen])[is_written]
        written = table.symbols[written_at]
        copied = tokens[places[:, :1]].expand_as(is_written)[is_written]
        written = copied.where(written == self._numbers.get(COPY, NO_WORD), written)
        used, written = written.unique(return_inverse=True)
        spellings = list(numbers)
        words = [str(spellings[number]) for number in used.tolist()]
        originals = {f"\0{place}": word for place, word in enumerate(chain(*sentences))}
        table.symbols[written_at] = written
        table.symbols[(starts + self._read[chosen])[is_read]] = len(words) + places[is_read]

        assert grammar.features is not None
        anchored = Grammar(
            replace(table, words=[*words, *originals]),
            grammar.log_weights[rows],
            grammar.start,
            grammar.features.take(rows),
            grammar.feature_weights,
            grammar.glue[rows],
            grammar.max_span,
        )
        productions = ProductionsInContext(
            sentences,
            sentence_of[places[:, 0]],
            position_of[places].where(is_read, NO_WORD),
            torch.full_like(self._written[chosen], NO_WORD).masked_scatter_(is_written, written),
            words,
        )
        stand_ins, inputs = iter(originals), []
        for sentence in sentences:
            row: list[list[str] | None] = [None] * table.components
            row[self.component] = list(islice(stand_ins, len(sentence)))
            inputs.append(tuple(row))
        return AnchoredGrammar(anchored, productions, [*inputs], originals)

    def _matches(
        self, tokens: Int64[Tensor, " tokens"], following: Int64[Tensor, " tokens"]
    ) -> tuple[Int64[Tensor, " matches"], Int64[Tensor, "matches read"]]:
        """Each node that the text leads to, and the tokens on the way there.

        `following` counts the words after each token in its sentence.
        """
        depth, reach = len(self._levels), self.grammar.max_span or len(tokens)
        every = torch.arange(len(tokens), device=tokens.device)
        # No arc has the number after the table's last word. The word that copies matches any token.
        words = tokens.clamp(max=len(self._numbers))
        any_word = torch.full_like(words, self._numbers.get(COPY, len(self._numbers)))
        arcs = self._arcs(0, 0, torch.cat([words, any_word]))
        places, first_node = every.repeat(2)[:, None], 1
        all_nodes, all_places = [], []
        for level in self._levels:
            numbers = first_node + torch.arange(len(level), device=tokens.device)
            nodes, first_node = look_up(level, numbers, arcs), first_node + len(level)
            nodes, places = nodes[nodes > 0], places[nodes > 0]
            all_nodes.append(nodes)
            all_places.append(
                torch.nn.functional.pad(places, (0, depth - places.shape[1]), value=NO_WORD)
            )
            first, last = places[:, 0], places[:, -1]
            owners, nexts = ranges(last + 1, following[last].minimum(first + reach - 1 - last))
            arcs = self._arcs(nodes[owners], nexts > last[owners] + 1, words[nexts])
            places = torch.cat([places[owners], nexts[:, None]], dim=1)
        return torch.cat(all_nodes), torch.cat(all_places)

    def _arcs(
        self, nodes: Tensor | int, after_gap: Tensor | int, words: Int64[Tensor, " arcs"]
    ) -> Int64[Tensor, " arcs"]:
        """The key of each arc."""
        return (2 * nodes + after_gap) * (len(self._numbers) + 1) + words


def _words(pattern: Pattern, components: Sequence[int]) -> list[int]:
    """The children, counted from 0, that are words of these components, in their order."""
    children = chain(*(piece for d in components for piece in pattern.arrays[d]))
    return [child - 1 for child in children if pattern.terminals[child - 1]]


def _after_gap(pattern: Pattern, component: int) -> list[int]:
    """For each word of a component: 1 if a nonterminal stands between it and the word before."""
    is_word = [pattern.terminals[child - 1] for child in chain(*pattern.arrays[component])]
    places = [place for place, word in enumerate(is_word) if word]
    return [int(place != places[0] and not is_word[place - 1]) for place in places]
