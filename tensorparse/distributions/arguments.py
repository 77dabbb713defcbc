"""The score arguments of a dense distribution: their types and shapes, and their form in charts.

Nothing here reads a value, so a compiler can trace all of it.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from jaxtyping import Int, Int64
from torch import Tensor

from tensorparse.distributions.values import checked_lengths, not_a_score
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
    positions past the length are padding. Along axes `N+1`, all is padding but the boundaries that
    rise strictly and lie in the sentence. Optional arguments that were left out do not count.
    """

    def __init__(
        self,
        arguments: Sequence[Argument],
        lengths: Lengths | None,
        words: tuple[str, ...],
        checked: bool,
    ) -> None:
        _check_types(arguments)
        tensors = [argument.value for argument in arguments if isinstance(argument.value, Tensor)]
        self.names = [argument.name for argument in arguments]
        self.words, self.device = words, tensors[0].device
        wide = any(tensor.dtype == torch.float64 for tensor in tensors)
        self.dtype = torch.float64 if wide else torch.float32
        self.axes = [_axes(argument) for argument in arguments]
        self.sizes = _bind(arguments, self.axes, words)
        self.lengths: Int64[Tensor, "B D"] = self._lengths(lengths)
        if checked:
            given = [
                i for i, argument in enumerate(arguments) if isinstance(argument.value, Tensor)
            ]
            values = [self._with_batch(i, arguments[i].value.detach()) for i in given]
            names, axes = [self.names[i] for i in given], [self.axes[i] for i in given]
            self.lengths = checked_lengths(values, self.lengths, names, axes, words)

    def prepare(self, values: Sequence[Any], dtype: torch.dtype) -> list[Tensor]:
        """The values that are not None, in one type and with a leading axis of B or 1."""
        scores = []
        for i, value in enumerate(values):
            if isinstance(value, Tensor):
                scores.append(self._with_batch(i, value.to(dtype)))
            elif value is not None:
                scores.append(torch.full((1,), value, dtype=dtype, device=self.device))
        return scores

    def like_arguments(
        self, values: Sequence[Any], results: dict[int, Tensor]
    ) -> tuple[Tensor, ...]:
        """From tensors like the prepared scores, one like each tensor among the `values`."""
        given = [i for i, value in enumerate(values) if isinstance(value, Tensor)]
        return tuple(results[i] if self.axes[i][:1] == ["B"] else results[i][0] for i in given)

    def prepare_features(self, values: Sequence[Any], features: Sequence[Any]) -> dict[int, Tensor]:
        """Features, given one for each tensor among `values`, by the position of their score."""
        given = [i for i, value in enumerate(values) if isinstance(value, Tensor)]
        if len(features) != len(given):
            raise InputError(
                f"expectation takes {len(given)} features, a tensor or None for each of "
                f"{', '.join(self.names[i] for i in given)}, but got {len(features)}"
            )
        prepared = {}
        for i, feature in zip(given, features, strict=True):
            if feature is None:
                continue
            try:
                own = torch.as_tensor(feature, device=self.device).to(self.dtype)
                prepared[i] = self._with_batch(i, own.expand_as(values[i]))
            except (TypeError, ValueError, RuntimeError):
                found = list(feature.shape) if isinstance(feature, Tensor) else repr(feature)
                raise InputError(
                    f"the feature for {self.names[i]} must be a tensor of shape "
                    f"{list(values[i].shape)}, not {found}"
                ) from None
        return prepared

    def align(
        self, ours: list[Tensor], other: "Signature", theirs: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The scores of two distributions over the same derivations. One left out counts as 0."""
        if other.device != self.device:
            raise InputError(f"q is on {other.device}, but this is on {self.device}")
        if (self.names, self.sizes) != (other.names, other.sizes):
            raise InputError(
                f"q must have the same arguments and sizes: {other}, but this has {self}"
            )
        for name, a, b in zip(self.names, ours, theirs, strict=False):
            if a.shape[1:] != b.shape[1:]:
                raise InputError(f"q must have {name} of the same shape")
        return (
            ours + [torch.zeros_like(own) for own in theirs[len(ours) :]],
            theirs + [torch.zeros_like(own) for own in ours[len(theirs) :]],
        )

    def __str__(self) -> str:
        return ", ".join(f"{axis}={size}" for axis, size in self.sizes.items())

    def _with_batch(self, argument: int, value: Tensor) -> Tensor:
        return value if self.axes[argument][:1] == ["B"] else value.unsqueeze(0)

    def _lengths(self, lengths: Lengths | None) -> Int64[Tensor, "B D"]:
        batch, components = self.sizes["B"], len(self.words)
        if lengths is None:
            full = [
                torch.full((batch,), self.sizes[axis], device=self.device) for axis in self.words
            ]
            return torch.stack(full, 1)
        try:
            given = (
                lengths.to(self.device)
                if isinstance(lengths, Tensor)
                else torch.tensor(lengths, device=self.device)
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"lengths must be a tensor or a list of integers: {error}") from None
        shape = (batch,) if components == 1 else (batch, components)
        if given.shape != shape and given.shape != (batch, components) and (batch or given.numel()):
            raise InputError(f"lengths has shape {list(given.shape)}, but must be {list(shape)}")
        if batch and (given.is_floating_point() or given.is_complex() or given.dtype == torch.bool):
            raise InputError(f"lengths must be integers, not {given.dtype}")
        return given.long().reshape(batch, components).clone()


def _check_types(arguments: Sequence[Argument]) -> None:
    first = arguments[0]
    for argument in arguments:
        name, value = argument.name, argument.value
        if argument.shapes == ("(B)",) and isinstance(value, Real):
            if not value < math.inf:
                raise not_a_score(name, float(value))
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
