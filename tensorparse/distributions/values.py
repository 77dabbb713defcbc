"""The check of a dense distribution's values: lengths in range, and no NaN or +inf among scores.

It is an operator that returns the lengths, so that it also runs in a compiled or mapped function.
"""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.registration import register
from tensorparse.errors import InputError


def checked_lengths(
    values: list[Tensor],
    lengths: Int64[Tensor, "B D"],
    names: list[str],
    axes: list[list[str]],
    words: Sequence[str],
) -> Int64[Tensor, "B D"]:
    """Each value has a leading axis of B or 1, whether or not its `axes` begin with `B`."""
    described = "\n".join(
        [f"{name}\t{' '.join(own)}" for name, own in zip(names, axes, strict=True)]
    )
    return torch.ops.tensorparse.checked_lengths(values, lengths, described, " ".join(words))


def same_lengths(ours: Int64[Tensor, "B D"], theirs: Int64[Tensor, "B D"]) -> Int64[Tensor, "B D"]:
    return torch.ops.tensorparse.same_lengths(ours, theirs)


def not_a_score(place: str, value: float) -> InputError:
    return InputError(
        f"{place} is {'NaN' if math.isnan(value) else value}; a score is finite or -inf"
    )


def real_entries(
    shape: Sequence[int], axes: list[str], words: Sequence[str], lengths: Int64[Tensor, "B D"]
) -> Bool[Tensor, "#B ..."]:
    """Which entries of a tensor with these axes are not padding."""

    def along(axis: int, values: Tensor) -> Tensor:
        return values.view([len(values) if i == axis else 1 for i in range(len(axes))])

    real = torch.ones([1] * len(axes), dtype=torch.bool, device=lengths.device)
    for word, length in zip(words, lengths.unbind(1), strict=True):
        own = [axis for axis, name in enumerate(axes) if name in (word, f"{word}+1")]
        positions = [along(axis, torch.arange(shape[axis], device=lengths.device)) for axis in own]
        for before, after in zip(positions, positions[1:], strict=False):
            real = real & (before < after)
        if own:
            real = real & (positions[-1] < along(0, length) + (axes[own[-1]] != word))
    return real


def _check(values: list[Tensor], lengths: Tensor, described: str, word_axes: str) -> Tensor:
    """Look for every fault at once, so that sound arguments cost one question to the host."""
    words = word_axes.split()
    suspects: list[tuple[str, list[str], Tensor]] = []
    sizes: dict[str, int] = {}
    for line, value in zip(described.split("\n"), values, strict=True):
        name, _, shape = line.partition("\t")
        axes = shape.split()
        if axes[:1] != ["B"]:
            # Under `vmap`, a shared argument has a copy for each input.
            value = value.amax(0) if len(value) > 1 else value[0]
        for axis, size in zip(axes, value.shape, strict=True):
            sizes[axis.removesuffix("+1")] = size - 1 if axis.endswith("+1") else size
        if value.numel():
            suspects.append((name, axes, value))

    by_component = zip(words, lengths.unbind(1), strict=True)
    too_long = torch.stack([own > sizes[word] for word, own in by_component], 1)
    outside = too_long | (lengths < 0)
    peaks = [_largest_score(value, axes, words, lengths) for _, axes, value in suspects]
    wrong_length, *largest = torch.stack([outside.any(), *peaks]).tolist()
    if wrong_length:
        sentence, component = outside.nonzero()[0].tolist()
        raise InputError(
            f"lengths{[sentence, component][: len(words)]} is {int(lengths[sentence, component])}, "
            f"but must be from 0 to {words[component]} = {sizes[words[component]]}"
        )
    for (name, axes, value), peak in zip(suspects, largest, strict=True):
        if not peak < math.inf:
            real = real_entries(value.shape, axes, words, lengths)
            place = (~(value < math.inf) & real).nonzero()[0].tolist()
            raise not_a_score(f"{name}{place or ''}", float(value[tuple(place)]))
    return lengths.clone()


def _largest_score(
    value: Tensor, axes: list[str], words: Sequence[str], lengths: Int64[Tensor, "B D"]
) -> Float[Tensor, ""]:
    """The maximum outside the padding. Both NaN and +inf survive it."""
    if not any(axis.removesuffix("+1") in words for axis in axes):
        return value.amax()
    if value.is_cpu and (peak := value.amax()) < math.inf:  # A CPU need not wait for the answer.
        return peak
    real = real_entries(value.shape, axes, words, lengths)
    if unmasked := [axis for axis, size in enumerate(real.shape) if size == 1]:
        value = value.amax(unmasked, keepdim=True)
    return value.where(real, 0).amax()


def _check_same(ours: Tensor, theirs: Tensor) -> Tensor:
    if not torch.equal(ours, theirs):
        raise InputError("q must have the same lengths")
    return ours.clone()


register(
    "checked_lengths(Tensor[] values, Tensor lengths, str described, str words) -> Tensor",
    _check,
    lambda values, lengths, described, words: torch.empty_like(lengths),
)
register(
    "same_lengths(Tensor ours, Tensor theirs) -> Tensor",
    _check_same,
    lambda ours, theirs: torch.empty_like(ours),
)
