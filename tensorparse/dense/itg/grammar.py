"""The ITG as a grammar for the general chart, which serves every semiring."""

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

_BOTH, _FIRST, _SECOND = ((1, 2),), ((1,),), ((2,),)
STRAIGHT, INVERTED = (_BOTH, _BOTH), (_BOTH, ((2, 1),))


@functools.lru_cache(maxsize=256)
def itg_grammar(n: int, m: int) -> DenseGrammar:
    """One derivation for each alignment, with each score as an axiom of its own.

    The scores are links, source nulls, target nulls, straight and inverted.
    """
    pair, sources, targets = (ItemKind(own, 1, hidden=True) for own in ((1, 1), (1, 0), (0, 1)))
    kinds = {
        "link": pair._replace(one_word=True, scores=0),
        "source null": sources._replace(one_word=True, scores=1),
        "target null": targets._replace(one_word=True, scores=2),
        "source nulls": sources,
        "target nulls": targets,
        **dict.fromkeys(["leaf end", "leaf", "straight", "inverted"], pair),
        **dict.fromkeys(["not straight", "not inverted", "any", "source done", "done"], pair),
        "no links": pair,
    }
    number = {name: position for position, name in enumerate(kinds)}

    def unary(parent: str, *children: str) -> list[DenseRule]:
        arrays = in_order(kinds[parent].fan_outs)
        return [
            DenseRule(number[parent], arrays, (number[c],), None, Labelling.SAME) for c in children
        ]

    def side_by_side(parent: str, first: str, second: str) -> DenseRule:
        sides = zip(kinds[first].fan_outs, kinds[second].fan_outs, strict=True)
        shapes = {(1, 1): _BOTH, (1, 0): _FIRST, (0, 1): _SECOND, (0, 0): ()}
        arrays = tuple(shapes[side] for side in sides)
        children = (number[first], number[second])
        return DenseRule(number[parent], arrays, children, None, Labelling.SAME)

    straight = number["any"], number["not straight"]
    inverted = number["any"], number["not inverted"]
    rules = (
        *unary("source nulls", "source null"),
        *unary("target nulls", "target null"),
        side_by_side("source nulls", "source null", "source nulls"),
        side_by_side("target nulls", "target null", "target nulls"),
        *unary("leaf end", "link"),
        side_by_side("leaf end", "target null", "leaf end"),
        *unary("leaf", "leaf end"),
        side_by_side("leaf", "source null", "leaf"),
        DenseRule(number["straight"], STRAIGHT, straight, ScoreView.whole(3, 1, 1, 1)),
        DenseRule(number["inverted"], INVERTED, inverted, ScoreView.whole(4, 1, 1, 1)),
        *unary("not straight", "leaf", "inverted"),
        *unary("not inverted", "leaf", "straight"),
        *unary("any", "not straight", "straight"),
        *unary("source done", "any"),
        side_by_side("source done", "source done", "source null"),
        *unary("done", "source done"),
        side_by_side("done", "done", "target null"),
        side_by_side("no links", "source nulls", "target nulls"),
    )
    roots = (Root(number[name]) for name in ("done", "no links", "source nulls", "target nulls"))
    return DenseGrammar(tuple(kinds.values()), rules, tuple(roots), (n, m), derives_empty=True)


#: The kinds of `leaf_grammar`.
LEAF, NOT_STRAIGHT, NOT_INVERTED, ANY = range(4)


@functools.lru_cache(maxsize=256)
def leaf_grammar(n: int, m: int) -> DenseGrammar:
    """The items of the ITG's own chart, for the descent through it. Its leaves hold their nulls.

    The scores are the leaves by their four boundaries, straight and inverted.
    """
    item, same = ItemKind((1, 1), 1), Labelling.SAME
    straight = STRAIGHT, (ANY, NOT_STRAIGHT), ScoreView.whole(1, 1, 1, 1)
    inverted = INVERTED, (ANY, NOT_INVERTED), ScoreView.whole(2, 1, 1, 1)
    rules = (
        *(
            DenseRule(kind, in_order((1, 1)), (LEAF,), None, same)
            for kind in (NOT_STRAIGHT, NOT_INVERTED, ANY)
        ),
        DenseRule(NOT_STRAIGHT, *inverted),
        DenseRule(NOT_INVERTED, *straight),
        DenseRule(ANY, *straight),
        DenseRule(ANY, *inverted),
    )
    return DenseGrammar((item._replace(scores=0), item, item, item), rules, (Root(ANY),), (n, m))
