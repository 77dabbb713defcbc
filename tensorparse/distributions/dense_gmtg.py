"""Generalized multitext grammars in normal form, with a score for every production."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from jaxtyping import Float
from torch import Tensor

from tensorparse.distributions.arguments import Argument, Lengths
from tensorparse.distributions.dense import DenseDerivations
from tensorparse.errors import InputError
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import (
    PrecedenceArrayVector,
    child_fan_outs,
    fan_outs,
    format_arrays,
    normal_form,
)
from tensorparse.structures.production import Terminal

FanOuts = tuple[int, ...]


class DenseGMTG(DenseDerivations):
    """The multitrees of any number of components, under any precedence arrays.

    >>> import torch
    >>> source, target = torch.zeros(1, 4, 1), torch.zeros(1, 4, 1)
    >>> rule = torch.zeros(1, 1, 1)
    >>> rules = {"1 / 2": rule, "1,2 / 1,2": rule, "1,2 / 2,1": rule}
    >>> DenseGMTG([source, target], rules, roots=torch.zeros(1)).count()  # 5 shapes × 2³ orders
    tensor([40.], dtype=torch.float64)

    Items with the same fan-outs, one for each component, share one set of labels.

    - `terms` has a tensor `[B, N, labels]` for each component: a label on one of its words. With
      `links`, any of them or all of `terms` may be None.
    - `rules` has a tensor `[(B,) parent, child 1, child 2]` for each precedence array vector. In a
      key, `/` separates components, `;` is a gap in the parent, and `_` is an inactive component.
    - `roots` is `[(B,) labels]`: a label over the whole input.
    - `links` is `[B, N1, ..., ND, labels]`: a label on one word of every component.
    - `spans` maps fan-outs to `[B, boundaries..., labels or 1]`, which is added to those items.
    """

    def __init__(
        self,
        terms: Sequence[Float[Tensor, "B N labels"] | None] | None,
        rules: Mapping[str, Float[Tensor, "*B parent first second"]],
        roots: Float[Tensor, "*B labels"],
        lengths: Lengths | None = None,
        *,
        links: Float[Tensor, "B *words labels"] | None = None,
        spans: Mapping[FanOuts, Float[Tensor, "B *boundaries labels"]] | None = None,
        checked: bool = True,
    ) -> None:
        terms = _terms_of_each_component(terms, links)
        if not isinstance(rules, Mapping):
            raise InputError('rules must be a dict from keys like "1,2 / 2,1" to tensors')
        if spans is not None and not isinstance(spans, Mapping):
            raise InputError("spans must be a dict from fan-outs like (1, 1) to tensors")
        components = range(len(terms))
        words = tuple(f"N{d}" for d in components)
        self._whole = (1,) * len(terms)
        # The position of each argument: by the fan-outs that it scans or scores, or by its arrays.
        self._words: dict[FanOuts, int] = {}
        self._rules: dict[PrecedenceArrayVector, int] = {}
        self._spans: dict[FanOuts, int] = {}
        arguments: list[Argument] = []
        roles: list[str] = []

        def add(role: str, name: str, scores: object, *axes: str) -> int:
            roles.append(role)
            arguments.append(Argument(name, scores, " ".join(axes)))
            return len(arguments) - 1

        for d in components:
            unit = tuple(int(c == d) for c in components)
            if terms[d] is not None or links is None:
                role = f"words {_text(unit)}"
                self._words[unit] = add(role, f"terms[{d}]", terms[d], "B", words[d], _axis(unit))
        keys = {key: _read_key(key, len(terms)) for key in rules}
        for key, arrays in keys.items():
            role = f"rule {format_arrays(arrays)[1:-1]}"
            axes = map(_axis, _kinds(arrays))
            self._rules[arrays] = add(role, f"rules[{key!r}]", rules[key], "(B)", *axes)
        self._roots = add("roots", "roots", roots, "(B)", _axis(self._whole))
        if links is not None:
            role = f"words {_text(self._whole)}"
            self._words[self._whole] = add(role, "links", links, "B", *words, _axis(self._whole))
        built = _check_kinds(keys, list(self._words), self._whole)
        for kind, scores in (spans or {}).items():
            if kind not in built:
                raise InputError(
                    f"spans[{kind!r}]: a key is the fan-outs of some items, one of {sorted(built)}"
                )
            boundaries = [
                f"{word}+1"
                for word, fan_out in zip(words, kind, strict=True)
                for _ in range(2 * fan_out)
            ]
            shared = isinstance(scores, Tensor) and scores.dim() > 0 and scores.shape[-1] == 1
            role, labels = f"spans {_text(kind)}", "1" if shared else _axis(kind)
            self._spans[kind] = add(role, f"spans[{kind}]", scores, "B", *boundaries, labels)
        self._structure = "gmtg " + "|".join(roles)
        super().__init__(arguments, lengths, words, checked)

    def _score_trees(
        self, scores: list[Tensor], trees: Sequence[Multitree | None]
    ) -> Float[Tensor, " B"]:
        entries: dict[int, list[tuple[int, ...]]] = defaultdict(list)
        derives = []
        lengths = self._signature.lengths.tolist()
        for sentence, (tree, own_lengths) in enumerate(zip(trees, lengths, strict=True)):
            parts = tree and self._parts(tree, own_lengths, scores)
            derives.append(0.0 if parts else -math.inf)
            for argument, *index in parts or ():
                entries[argument].append((sentence, *index))
        totals = scores[0].new_tensor(derives)
        for argument, rows in entries.items():
            sentences, *axes = self.lengths.new_tensor(rows).unbind(1)
            own = scores[argument]
            totals = totals.index_add(0, sentences, own[(sentences % len(own), *axes)])
        return totals

    def _parts(
        self, tree: Multitree, lengths: list[int], scores: list[Tensor]
    ) -> list[tuple[int, ...]] | None:
        """The argument and index of each score in a tree; None if it does not fit the input."""
        if fan_outs(tree.arrays) != self._whole:
            return None
        if any(tree.words(d) != list(range(length)) for d, length in enumerate(lengths)):
            return None
        rules = {}
        for written, argument in self._rules.items():
            arrays, order = normal_form(written, (0, 1))
            rules[arrays] = argument, order
        parts: list[tuple[int, ...]] = [(self._roots, self._label(tree))]
        for node, dspans in tree.spans():
            if isinstance(node, Terminal):
                continue
            kind, label = fan_outs(node.arrays), self._label(node)
            arrays, children = normal_form(node.arrays, node.children)
            words = [child for child in children if isinstance(child, Terminal)]
            if kind in self._words and len(words) == len(children) == sum(kind):
                parts.append((self._words[kind], *(int(word.word) for word in words), label))
            elif arrays in rules:
                argument, order = rules[arrays]
                parts.append((argument, label, *(self._label(children[i]) for i in order)))
            else:
                return None
            if kind in self._spans:
                boundaries = (boundary for dspan in dspans for boundary in dspan.boundaries)
                argument = self._spans[kind]
                parts.append((argument, *boundaries, min(label, scores[argument].shape[-1] - 1)))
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


def _text(kind: FanOuts) -> str:
    return ",".join(map(str, kind))


def _kinds(arrays: PrecedenceArrayVector) -> tuple[FanOuts, FanOuts, FanOuts]:
    """The fan-outs of the parent and the children, in the order of the scores' axes."""
    return fan_outs(arrays), child_fan_outs(arrays, 1), child_fan_outs(arrays, 2)


def _terms_of_each_component(
    terms: Sequence[Tensor | None] | None, links: Tensor | None
) -> Sequence[Tensor | None]:
    if terms is None and isinstance(links, Tensor):
        terms = [None] * (links.dim() - 2)
    if not isinstance(terms, Sequence) or not terms:
        raise InputError(
            "terms must be a list with a tensor for each component, or None beside links"
        )
    if len(terms) == 1 and terms[0] is not None and links is not None:
        raise InputError(
            "links and terms score the same items when there is one component; give one"
        )
    return terms


def _check_kinds(
    keys: dict[str, PrecedenceArrayVector], scanned: list[FanOuts], whole: FanOuts
) -> list[FanOuts]:
    """The fan-outs that items can have."""
    built = list(dict.fromkeys([*scanned, *map(fan_outs, keys.values())]))
    seen: dict[PrecedenceArrayVector, str] = {}
    for key, arrays in keys.items():
        other = seen.setdefault(normal_form(arrays, (1, 2))[0], key)
        if other != key:
            raise InputError(f"rules[{key!r}] and rules[{other!r}] are the same productions")
        for kind in _kinds(arrays):
            if kind not in built:
                raise InputError(
                    f"rules[{key!r}] has a child of fan-outs {list(kind)}, which no rule builds"
                )
    if whole not in built:
        raise InputError("no key of rules has a parent that is whole in every component")
    return built


def _read_key(key: str, components: int) -> PrecedenceArrayVector:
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
    if any(
        before == after for piece in flat for before, after in zip(piece, piece[1:], strict=False)
    ):
        raise fault("a child stands next to itself, which never matches: a gap is never empty")
    return tuple(tuple(tuple(map(int, piece)) for piece in array) for array in pieces)
