"""The score arguments of a dense distribution: their checks, and their form inside the charts."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorparse.dense.kernel import Scores
from tensorparse.errors import InputError

Lengths = Int[Tensor, "B ..."] | Sequence[int] | Sequence[Sequence[int]]


class Argument:
    """A score argument with the shapes that it may have, such as `"(B) NT NT+T NT+T"`.

    `(B)` may be left out, and an argument whose shape is just that may be a number.
    """

    def __init__(self, name: str, value: Any, *shapes: str, optional: bool = False) -> None:
        self.name, self.value, self.shapes, self.optional = name, value, shapes, optional


class Signature:
    """What is known of a distribution's arguments once they are checked, apart from their values.

    `words` names the axes that run over the words of each component. Along such an axis `N`,
    positions past the length are padding. Along a pair of axes `N+1 N+1`, all is padding but the
    spans of the sentence.
    """

    def __init__(
        self, arguments: Sequence[Argument], lengths: Lengths | None, words: tuple[str, ...]
    ) -> None:
        _check_types(arguments)
        tensors = [argument.value for argument in arguments if isinstance(argument.value, Tensor)]
        self.names = [argument.name for argument in arguments]
        self.words = words
        self.device = tensors[0].device
        self.dtype = (
            torch.float64 if any(x.dtype == torch.float64 for x in tensors) else torch.float32
        )
        self.widest = torch.float32 if self.device.type == "mps" else torch.float64
        self.axes = [_axes(argument) for argument in arguments]
        self.sizes = _bind(arguments, self.axes, words)
        # These are saved for backward passes, which a tensor made in inference mode cannot be.
        with torch.inference_mode(False):
            self.lengths = self._lengths(lengths)
            self._real = [self._mask(axes, lengths is not None) for axes in self.axes]
        self._check_values(arguments)

    def prepare(self, values: Sequence[Any], dtype: torch.dtype) -> Scores:
        """The values in one type, with a leading axis of B or 1, and -inf in their padding."""
        scores = []
        for value, axes, real in zip(values, self.axes, self._real, strict=True):
            if value is not None:
                value = torch.as_tensor(value, dtype=dtype, device=self.device)
                value = value if axes[:1] == ["B"] else value.unsqueeze(0)
                value = value if real is None else value.where(real, -math.inf)
            scores.append(value)
        return tuple(scores)

    def prepare_features(self, values: Sequence[Any], features: Sequence[Any]) -> Scores:
        """Features, given one for each tensor among `values`, in the form of prepared scores."""
        tensors = {n: x for n, x in zip(self.names, values, strict=True) if isinstance(x, Tensor)}
        if len(features) != len(tensors):
            raise InputError(
                f"expectation takes {len(tensors)} features, a tensor or None for each of "
                f"{', '.join(tensors)}, but got {len(features)}"
            )
        given = {}
        for (name, score), feature in zip(tensors.items(), features, strict=True):
            if feature is None:
                continue
            try:
                given[name] = torch.as_tensor(feature, device=self.device).expand_as(score)
            except (TypeError, ValueError, RuntimeError):
                found = list(feature.shape) if isinstance(feature, Tensor) else repr(feature)
                raise InputError(
                    f"the feature for {name} must be a tensor of shape {list(score.shape)}, "
                    f"not {found}"
                ) from None
        return self.prepare([given.get(name) for name in self.names], self.dtype)

    def align(self, ours: Scores, other: "Signature", theirs: Scores) -> tuple[Scores, Scores]:
        """The scores of two distributions over the same derivations. One left out counts as 0."""
        if (self.names, self.sizes, self.device) != (other.names, other.sizes, other.device):
            raise InputError(
                f"q must have the same arguments and sizes: {other}, but this has {self}"
            )
        if not torch.equal(self.lengths, other.lengths):
            raise InputError("q must have the same lengths")
        pairs = []
        for i, (a, b) in enumerate(zip(ours, theirs, strict=True)):
            if a is not None and b is not None and a.shape[1:] != b.shape[1:]:
                raise InputError(f"q must have {self.names[i]} of the same shape")
            if a is None and b is not None:
                a = other._zeros(i, b)
            elif b is None and a is not None:
                b = self._zeros(i, a)
            pairs.append((a, b))
        ours, theirs = zip(*pairs, strict=True)
        return ours, theirs

    def __str__(self) -> str:
        return ", ".join(f"{axis}={size}" for axis, size in self.sizes.items())

    def _zeros(self, argument: int, like: Tensor) -> Tensor:
        real = self._real[argument]
        return (
            torch.zeros_like(like)
            if real is None
            else torch.zeros_like(like).where(real, -math.inf)
        )

    def _lengths(self, lengths: Lengths | None) -> Int[Tensor, "B ..."]:
        batch, components = self.sizes["B"], len(self.words)
        shape = (batch,) if components == 1 else (batch, components)
        if lengths is None:
            return self._limits().expand(batch, components).reshape(shape).clone()
        try:
            given = torch.as_tensor(lengths, device=self.device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"lengths must be a tensor or a list of integers: {error}") from None
        if given.shape not in (shape, (batch, components)) and (batch or given.numel()):
            raise InputError(f"lengths has shape {list(given.shape)}, but must be {list(shape)}")
        if batch and (given.is_floating_point() or given.is_complex() or given.dtype == torch.bool):
            raise InputError(f"lengths must be integers, not {given.dtype}")
        return given.long().reshape(shape).clone()

    @property
    def lengths_by_component(self) -> Int[Tensor, "B D"]:
        return self.lengths.view(self.sizes["B"], len(self.words))

    def _limits(self) -> Int[Tensor, " D"]:
        return torch.tensor([self.sizes[axis] for axis in self.words], device=self.device)

    def _mask(self, axes: list[str], ragged: bool) -> Bool[Tensor, "B ..."] | None:
        """Which entries are not padding; None if all are real."""

        def along(axis: int, values: Tensor) -> Tensor:
            return values.view([len(values) if i == axis else 1 for i in range(len(axes))])

        mask = None
        for word, length in zip(self.words, self.lengths_by_component.unbind(1), strict=True):
            positions = torch.arange(self.sizes[word] + 1, device=self.device)
            if word in axes and ragged:
                real = along(axes.index(word), positions[:-1]) < along(0, length)
            elif f"{word}+1" in axes:
                axis = axes.index(f"{word}+1")
                starts, ends = along(axis, positions), along(axis + 1, positions)
                real = (starts < ends) & (ends <= along(0, length))
            else:
                continue
            mask = real if mask is None else mask & real
        return mask

    def _check_values(self, arguments: Sequence[Argument]) -> None:
        """Look for every fault at once, so that sound arguments cost one question to the host."""
        lengths, limits = self.lengths_by_component, self._limits()
        outside = (lengths < 0) | (lengths > limits)
        suspects = [
            (argument.name, argument.value.detach(), real)
            for argument, real in zip(arguments, self._real, strict=True)
            if isinstance(argument.value, Tensor) and argument.value.numel()
        ]
        faults = [outside.any(), *(_faulty(value, real) for _, value, real in suspects)]
        wrong_length, *wrong_values = torch.stack(faults).tolist()
        if wrong_length:
            sentence, component = outside.nonzero()[0].tolist()
            place = [sentence, component][: self.lengths.dim()]
            raise InputError(
                f"lengths{place} is {int(lengths[sentence, component])}, but must be from 0 to "
                f"{self.words[component]} = {int(limits[component])}"
            )
        for (name, value, real), wrong in zip(suspects, wrong_values, strict=True):
            if wrong:
                bad = ~(value < math.inf)
                place = (bad if real is None else bad & real).nonzero()[0].tolist()
                raise _not_a_score(f"{name}{place or ''}", float(value[tuple(place)]))


def _faulty(value: Tensor, real: Tensor | None) -> Bool[Tensor, ""]:
    """Whether a real score is NaN or +inf. Either survives a maximum."""
    if real is not None:
        if unmasked := [axis for axis, size in enumerate(real.shape) if size == 1]:
            value = value.amax(unmasked, keepdim=True)
        value = value.where(real, 0)
    return ~(value.amax() < math.inf)


def _not_a_score(place: str, value: float) -> InputError:
    return InputError(
        f"{place} is {'NaN' if math.isnan(value) else value}; a score is finite or -inf"
    )


def _check_types(arguments: Sequence[Argument]) -> None:
    first = arguments[0]
    for argument in arguments:
        name, value = argument.name, argument.value
        if isinstance(value, Real) and argument.shapes == ("(B)",):
            if not float(value) < math.inf:
                raise _not_a_score(name, float(value))
        elif value is None and argument.optional:
            continue
        elif not isinstance(value, Tensor):
            raise InputError(f"{name} must be a tensor, not {type(value).__name__}")
        elif not value.is_floating_point():
            raise InputError(f"{name} must hold floating-point scores, not {value.dtype}")
        elif value.device != first.value.device:
            raise InputError(
                f"{name} is on {value.device}, but {first.name} on {first.value.device}"
            )


def _axes(argument: Argument) -> list[str]:
    """The names of an argument's axes, chosen by their number."""
    if not isinstance(argument.value, Tensor):
        return []
    for shape in argument.shapes:
        for axes in (shape.replace("(B)", "B").split(), shape.replace("(B)", "").split()):
            if len(axes) == argument.value.dim():
                return axes
    raise _wrong_shape(argument, "")


def _bind(
    arguments: Sequence[Argument], axes: list[list[str]], words: tuple[str, ...]
) -> dict[str, int]:
    """The size of each named axis, as the first argument that has it says."""
    sizes: dict[str, int] = {}
    sources: dict[str, str] = {}
    found = [
        (argument, axis.split("+"), size)
        for argument, names in zip(arguments, axes, strict=True)
        if names
        for axis, size in zip(names, argument.value.shape, strict=True)
    ]
    for argument, terms, size in sorted(found, key=lambda entry: len(entry[1])):
        rest = size - sum(int(term) if term.isdigit() else sizes.get(term, 0) for term in terms)
        names = [term for term in terms if not term.isdigit()]
        if unknown := [name for name in names if name not in sizes]:
            least = 0 if unknown[0] in ("B", *words) else 1
            if rest < least:
                raise _wrong_shape(argument, f" with {unknown[0]} at least {least}")
            sizes[unknown[0]], sources[unknown[0]] = rest, argument.name
        elif rest:
            known = " and ".join(f"{name} = {sizes[name]} as in {sources[name]}" for name in names)
            raise _wrong_shape(argument, f" with {known}")
    return sizes


def _wrong_shape(argument: Argument, condition: str) -> InputError:
    shapes = " or ".join(f"[{', '.join(shape.split())}]" for shape in argument.shapes)
    return InputError(
        f"{argument.name} has shape {list(argument.value.shape)}, but must be {shapes}{condition}"
    )
