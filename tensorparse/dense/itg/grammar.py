"""The ITG as a grammar for the general chart, which serves every semiring."""

from tensorparse.dense.grammar import DenseGrammar, Kind, Rule
from tensorparse.dense.kernel import Scores

_ONE, _BOTH, _FIRST, _SECOND = ((1,),), ((1, 2),), ((1,),), ((2,),)


def itg_grammar(scores: Scores) -> DenseGrammar:
    """One derivation for each alignment. Only the scanned items are not hidden."""
    links, source_nulls, target_nulls, straight, inverted = scores
    free = links.new_zeros(1, 1, 1, 1)
    pair, sources, targets = (
        Kind(fan_outs, 1, hidden=True) for fan_outs in ((1, 1), (1, 0), (0, 1))
    )
    kinds = {
        "link": Kind((1, 1), 1, words=links[..., None]),
        "source null": Kind((1, 0), 1, words=source_nulls[..., None]),
        "target null": Kind((0, 1), 1, words=target_nulls[..., None]),
        "source nulls": sources,
        "target nulls": targets,
        **dict.fromkeys(["leaf end", "leaf", "straight", "inverted"], pair),
        **dict.fromkeys(["not straight", "not inverted", "any", "source done", "done"], pair),
        "no links": pair,
    }

    def unary(parent: str, *children: str) -> list[Rule]:
        arrays = tuple(_ONE if fan_out else () for fan_out in kinds[parent].fan_outs)
        return [Rule(parent, arrays, (child,), free[0]) for child in children]

    def in_order(parent: str, first: str, second: str) -> Rule:
        sides = zip(kinds[first].fan_outs, kinds[second].fan_outs, strict=True)
        shapes = {(1, 1): _BOTH, (1, 0): _FIRST, (0, 1): _SECOND, (0, 0): ()}
        return Rule(parent, tuple(shapes[side] for side in sides), (first, second), free)

    rules = [
        *unary("source nulls", "source null"),
        *unary("target nulls", "target null"),
        in_order("source nulls", "source null", "source nulls"),
        in_order("target nulls", "target null", "target nulls"),
        *unary("leaf end", "link"),
        in_order("leaf end", "target null", "leaf end"),
        *unary("leaf", "leaf end"),
        in_order("leaf", "source null", "leaf"),
        Rule("straight", (_BOTH, _BOTH), ("any", "not straight"), straight.view(-1, 1, 1, 1)),
        Rule("inverted", (_BOTH, ((2, 1),)), ("any", "not inverted"), inverted.view(-1, 1, 1, 1)),
        *unary("not straight", "leaf", "inverted"),
        *unary("not inverted", "leaf", "straight"),
        *unary("any", "not straight", "straight"),
        *unary("source done", "any"),
        in_order("source done", "source done", "source null"),
        *unary("done", "source done"),
        in_order("done", "done", "target null"),
        in_order("no links", "source nulls", "target nulls"),
    ]
    roots = dict.fromkeys(["done", "no links", "source nulls", "target nulls"], free[0, 0])
    return DenseGrammar(kinds, rules, roots, tuple(links.shape[1:]), empty=True)
