"""Generalized multitext grammars in normal form, with a score for every production."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from tensorparse.dense.grammar import DenseGrammar, Kind, Rule
from tensorparse.dense.kernel import Scores
from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.dense import DenseDerivations
from tensorparse.errors import InputError
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import (
    PrecedenceArrayVector,
    child_fan_outs,
    fan_outs,
    normal_form,
)
from tensorparse.structures.production import Terminal
from tensorparse.tensors.uncompiled import eager

FanOuts = tuple[int, ...]


class _Shape(NamedTuple):
    """A precedence array vector in normal form, and whether that swapped the children."""

    arrays: PrecedenceArrayVector
    swapped: bool

    @property
    def kinds(self) -> tuple[FanOuts, ...]:
        """The fan-outs of the parent and the children, in the order of the scores' axes."""
        order = (2, 1) if self.swapped else (1, 2)
        return fan_outs(self.arrays), *(child_fan_outs(self.arrays, child) for child in order)


class DenseGMTG(DenseDerivations):
    """The multitrees of any number of components, under any precedence arrays.

    >>> import torch
    >>> source, target = torch.zeros(1, 4, 1), torch.zeros(1, 4, 1)
    >>> rule = torch.zeros(1, 1, 1)
    >>> rules = {"1 / 2": rule, "1,2 / 1,2": rule, "1,2 / 2,1": rule}
    >>> DenseGMTG([source, target], rules, roots=torch.zeros(1)).count()  # 5 shapes × 2³ orders
    tensor([40.], dtype=torch.float64)

    Items with the same fan-out in every component share one set of labels.

    Args:
        terms: For each component, `[B, N, labels]`: the score of a label over a word.
        rules: For each precedence array vector, `[(B,) parent, child 1, child 2]`. In a key, `/`
            separates components, `;` is a gap in the parent, and `_` is an inactive component.
        roots: `[(B,) labels]`: the score of a label over the whole input.
        lengths: `[B, D]`, or `[B]` for one component.
    """

    @eager
    def __init__(
        self,
        terms: Sequence[Float[Tensor, "B N labels"]],
        rules: Mapping[str, Float[Tensor, "*B parent first second"]],
        roots: Float[Tensor, "*B labels"],
        lengths: Lengths | None = None,
    ) -> None:
        if not isinstance(terms, Sequence) or not terms:
            raise InputError("terms must be a list with a tensor for each component")
        if not isinstance(rules, Mapping):
            raise InputError('rules must be a dict from keys like "1,2 / 2,1" to tensors')
        components = range(len(terms))
        self._units = [tuple(int(c == d) for c in components) for d in components]
        self._whole = (1,) * len(terms)
        self._shapes = [_read_key(key, len(terms)) for key in rules]
        self._check_kinds(list(rules))
        words = tuple(f"N{d}" for d in components)
        arguments = [
            Argument(f"terms[{d}]", terms[d], f"B {words[d]} {_axis(self._units[d])}")
            for d in components
        ]
        arguments += [
            Argument(f"rules[{key!r}]", scores, " ".join(["(B)", *map(_axis, shape.kinds)]))
            for (key, scores), shape in zip(rules.items(), self._shapes, strict=True)
        ]
        arguments.append(Argument("roots", roots, f"(B) {_axis(self._whole)}"))
        super().__init__(arguments, lengths, words)

    def _check_kinds(self, keys: list[str]) -> None:
        built = {*self._units, *(shape.kinds[0] for shape in self._shapes)}
        seen: dict[PrecedenceArrayVector, str] = {}
        for key, shape in zip(keys, self._shapes, strict=True):
            if (other := seen.setdefault(shape.arrays, key)) != key:
                raise InputError(f"rules[{key!r}] and rules[{other!r}] are the same productions")
            for kind in shape.kinds:
                if kind not in built:
                    raise InputError(
                        f"rules[{key!r}] has a child of fan-outs {list(kind)}, which no rule builds"
                    )
        if self._whole not in built:
            raise InputError("no key of rules has a parent that is whole in every component")

    def _grammar(self, scores: Scores) -> DenseGrammar:
        terms = dict(zip(self._units, scores, strict=False))
        sizes = self._signature.sizes
        kinds = {
            _axis(kind): Kind(kind, sizes[_axis(kind)], words=terms.get(kind))
            for kind in [*self._units, *(shape.kinds[0] for shape in self._shapes)]
        }
        rules = []
        for shape, own in zip(self._shapes, scores[len(terms) : -1], strict=True):
            parent, *children = map(_axis, shape.kinds)
            if shape.swapped:
                children, own = children[::-1], own.mT
            rules.append(Rule(parent, shape.arrays, tuple(children), own))
        padded = tuple(words.shape[1] for words in terms.values())
        return DenseGrammar(kinds, rules, {_axis(self._whole): scores[-1]}, padded)

    def _score_trees(
        self, scores: Scores, trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        entries: dict[int, list[tuple[int, ...]]] = defaultdict(list)
        derives = []
        lengths = self._signature.lengths_by_component.tolist()
        for sentence, (tree, own_lengths) in enumerate(zip(trees, lengths, strict=True)):
            parts = tree and self._parts(tree, own_lengths)
            derives.append(0.0 if parts else -math.inf)
            for argument, *index in parts or ():
                entries[argument].append((sentence, *index))
        totals = scores[0].new_tensor(derives)
        for argument, rows in entries.items():
            sentences, *axes = self.lengths.new_tensor(rows).unbind(1)
            own = scores[argument]
            totals = totals.index_add(0, sentences, own[(sentences % len(own), *axes)])
        return totals

    def _parts(self, tree: Multitree, lengths: list[int]) -> list[tuple[int, ...]] | None:
        """The argument and index of each score in a tree; None if it does not fit the input."""
        if fan_outs(tree.arrays) != self._whole:
            return None
        if any(tree.words(d) != list(range(length)) for d, length in enumerate(lengths)):
            return None
        terms = len(self._units)
        numbers = {shape.arrays: number for number, shape in enumerate(self._shapes)}
        parts: list[tuple[int, ...]] = [(terms + len(self._shapes), self._label(tree))]
        for node in tree.nodes():
            word = node.children[0] if len(node.children) == 1 else None
            arrays, children = normal_form(node.arrays, node.children)
            if isinstance(word, Terminal) and fan_outs(arrays) == self._units[word.component]:
                parts.append((word.component, int(word.word), self._label(node)))
            elif arrays in numbers:
                shape = self._shapes[numbers[arrays]]
                labels = map(self._label, children[::-1] if shape.swapped else children)
                parts.append((terms + numbers[arrays], self._label(node), *labels))
            else:
                return None
        return None if any(-1 in part for part in parts) else parts

    def _label(self, node: Multitree | Terminal) -> int:
        """The index of a node's label, or -1 if it has none of ours."""
        if isinstance(node, Terminal):
            return -1
        names = {name for name in node.label if name is not None}
        labels = range(self._signature.sizes.get(_axis(fan_outs(node.arrays)), 0))
        return int(names.pop()) if len(names) == 1 and next(iter(names)) in labels else -1


def _axis(kind: FanOuts) -> str:
    return f"labels({'/'.join(map(str, kind))})"


def _read_key(key: str, components: int) -> _Shape:
    def fault(cause: str) -> InputError:
        return InputError(f"rules[{key!r}]: {cause}")

    if not isinstance(key, str):
        raise fault('a key is a string like "1,2 / 2,1"')
    texts = [text.strip(" []") for text in key.split("/")]
    if len(texts) != components:
        raise fault(f"the key has {len(texts)} components, but terms has {components}")
    pieces = [
        [] if text in ("_", "∅") else [piece.replace(",", " ").split() for piece in text.split(";")]
        for text in texts
    ]
    flat = [piece for array in pieces for piece in array]
    if not all(flat) or {index for piece in flat for index in piece} != {"1", "2"}:
        raise fault("each piece must list children 1 and 2 only, and the key must name both")
    if any(before == after for piece in flat for before, after in pairwise(piece)):
        raise fault("a child stands next to itself, which never matches: a gap is never empty")
    written = tuple(tuple(tuple(map(int, piece)) for piece in array) for array in pieces)
    arrays, order = normal_form(written, (1, 2))
    return _Shape(arrays, order != (1, 2))
