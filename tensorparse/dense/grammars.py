"""The grammar of each dense distribution, for the general chart.

An operator takes no Python object, so a distribution names its grammar by a string, its
*structure*. The sizes are read from the scores, which each have a leading axis for the batch.
"""

import functools

from tensorparse.dense.general.grammar import (
    DenseGrammar,
    DenseRule,
    ItemKind,
    Labelling,
    Root,
    ScoreView,
    in_order,
)
from tensorparse.dense.itg.grammar import itg_grammar
from tensorparse.structures.precedence import (
    PrecedenceArray,
    PrecedenceArrayVector,
    child_fan_outs,
    fan_outs,
)

Shapes = tuple[tuple[int, ...], ...]

_ONE_CHILD, _TWO_CHILDREN = (((1,),),), (((1, 2),),)


@functools.lru_cache(maxsize=1024)
def grammar_of(structure: str, shapes: Shapes) -> DenseGrammar:
    """The grammar for scores that have these shapes for one input."""
    name, _, details = structure.partition(" ")
    if name == "gmtg":
        return _multitext(details.split("|"), shapes)
    if name == "itg":
        return itg_grammar(*shapes[0])
    grammars = {
        "pcfg": _pcfg,
        "low_rank": _low_rank,
        "rank_space": _rank_space,
        "span_crf": _span_crf,
    }
    return grammars[name](shapes)


def _words_and_phrases(shapes: Shapes, labels: int, spans: int) -> tuple[ItemKind, ItemKind]:
    """The first scores are the terms, and the spans' are at `spans` if there are that many."""
    words = ItemKind((1,), shapes[0][1], one_word=True, scores=0, first_label=labels)
    return words, _with_spans(ItemKind((1,), labels), shapes, spans)


def _with_spans(kind: ItemKind, shapes: Shapes, spans: int) -> ItemKind:
    if len(shapes) <= spans:
        return kind
    shared = len(shapes[spans]) == 2 * sum(kind.fan_outs) or shapes[spans][-1] == 1
    return kind._replace(scores=spans, labels_share_scores=shared)


def _pcfg(shapes: Shapes) -> DenseGrammar:
    """The scores are terms, rules, roots and perhaps spans."""
    (size, _), (labels, symbols, _) = shapes[:2]
    word, phrase = range(2)
    parts = {phrase: range(labels), word: range(labels, symbols)}
    table = ScoreView.whole(1, *shapes[1])
    rules = tuple(
        DenseRule(phrase, _TWO_CHILDREN, (b, c), table.within(parts[phrase], parts[b], parts[c]))
        for b in parts
        for c in parts
    )
    root = Root(phrase, ScoreView.whole(2, 1, labels))
    return DenseGrammar(_words_and_phrases(shapes, labels, 3), rules, (root,), (size,))


def _low_rank(shapes: Shapes) -> DenseGrammar:
    """The scores are terms, heads, lefts, rights, roots and perhaps spans.

    An item is carried into rank space once as a left child and once as a right child, and the two
    children of a split then meet rank by rank.
    """
    (size, _), (labels, rank), (symbols, _) = shapes[:3]
    word, joined, phrase, left, right = range(5)
    words, phrases = _words_and_phrases(shapes, labels, 5)
    ranks = ItemKind((1,), rank, hidden=True)
    rules = [
        DenseRule(joined, _TWO_CHILDREN, (left, right), labelling=Labelling.SAME),
        DenseRule(phrase, _ONE_CHILD, (joined,), ScoreView.whole(1, labels, rank)),
    ]
    for side, argument in (left, 2), (right, 3):
        for child, rows in (phrase, range(labels)), (word, range(labels, symbols)):
            table = ScoreView.whole(argument, symbols, rank).within(rows, range(rank))
            rules.append(DenseRule(side, _ONE_CHILD, (child,), table.permuted(1, 0)))
    root = Root(phrase, ScoreView.whole(4, 1, labels))
    return DenseGrammar((words, ranks, phrases, ranks, ranks), tuple(rules), (root,), (size,))


def _rank_space(shapes: Shapes) -> DenseGrammar:
    """The same with all labels summed out. It has the same total weight, and other derivations.

    The scores are the words as left children and as right children, the matrices from a phrase's
    rank to its rank as a left child and as a right child, the roots, and perhaps spans.
    """
    size, rank = shapes[0]
    left_word, right_word, joined, left, right = range(5)
    ranks = ItemKind((1,), rank, hidden=True)
    words = [ranks._replace(one_word=True, scores=argument) for argument in (0, 1)]
    rules = [DenseRule(joined, _TWO_CHILDREN, (left, right), labelling=Labelling.SAME)]
    for side, word, argument in (left, left_word, 2), (right, right_word, 3):
        table = ScoreView.whole(argument, rank, rank).permuted(1, 0)
        rules.append(DenseRule(side, _ONE_CHILD, (joined,), table))
        rules.append(DenseRule(side, _ONE_CHILD, (word,), labelling=Labelling.SAME))
    kinds = *words, _with_spans(ranks, shapes, 5), ranks, ranks
    return DenseGrammar(kinds, tuple(rules), (Root(joined, ScoreView.whole(4, 1, rank)),), (size,))


def _span_crf(shapes: Shapes) -> DenseGrammar:
    """The last kind sums over a child's label once, and not once for each parent."""
    ((boundaries, _, labels),) = shapes
    word, labelled, unlabelled = range(3)
    one_label = ItemKind((1,), 1, hidden=True)
    kinds = one_label._replace(one_word=True), ItemKind((1,), labels, scores=0), one_label
    rules = (
        DenseRule(labelled, _ONE_CHILD, (word,)),
        DenseRule(labelled, _TWO_CHILDREN, (unlabelled, unlabelled)),
        DenseRule(unlabelled, _ONE_CHILD, (labelled,)),
    )
    return DenseGrammar(kinds, rules, (Root(unlabelled),), (boundaries - 1,))


def _multitext(roles: list[str], shapes: Shapes) -> DenseGrammar:
    """Each score has a role: `words 1,0`, `rule 1,2/2,1`, `roots` or `spans 1,1`."""
    words: dict[tuple[int, ...], int] = {}
    spans: dict[tuple[int, ...], int] = {}
    arrays: dict[PrecedenceArrayVector, int] = {}
    for i, role in enumerate(roles):
        name, _, details = role.partition(" ")
        if name == "rule":
            arrays[tuple(map(_array, details.split("/")))] = i
        elif name != "roots":
            (words if name == "words" else spans)[tuple(map(int, details.split(",")))] = i
    labels = {own: shapes[i][-1] for own, i in words.items()}
    labels |= {fan_outs(own): shapes[i][0] for own, i in arrays.items()}
    sizes: dict[int, int] = {}
    for own, i in words.items():
        sizes.update(zip([d for d, active in enumerate(own) if active], shapes[i], strict=False))

    # Scanned items are a kind of their own, which a wider kind with those fan-outs takes over.
    wider = [own for own in labels if own in spans or own in map(fan_outs, arrays)]
    kinds = [ItemKind(own, labels[own], True, i, hidden=own in wider) for own, i in words.items()]
    rules = []
    for own in wider:
        if own in words:
            scanned = (list(words).index(own),)
            rules.append(DenseRule(len(kinds), in_order(own), scanned, labelling=Labelling.SAME))
        kinds.append(_with_spans(ItemKind(own, labels[own]), shapes, spans.get(own, len(shapes))))
    number = {kind.fan_outs: i for i, kind in enumerate(kinds)}
    for key, i in arrays.items():
        children = number[child_fan_outs(key, 1)], number[child_fan_outs(key, 2)]
        table = ScoreView.whole(i, *shapes[i])
        rules.append(DenseRule(number[fan_outs(key)], key, children, table))
    whole = (1,) * len(sizes)
    root = Root(number[whole], ScoreView.whole(roles.index("roots"), 1, labels[whole]))
    return DenseGrammar(tuple(kinds), tuple(rules), (root,), tuple(sizes[d] for d in sorted(sizes)))


def _array(text: str) -> PrecedenceArray:
    return () if text == "_" else tuple(tuple(map(int, own.split(","))) for own in text.split(";"))
