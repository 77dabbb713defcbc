"""The tables that `BoundaryWords` looks things up in, and how they follow from a model.

They are made a window of n-grams at a time, so they may be mapped files of any size. Everything
about the extensions of one n-gram lies side by side, and a search reads only those that it tries.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Float64, Int, Int32, Int64
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.formats.arpa import BEGIN, END
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.disk_columns import Column, mapped, mapped_zeros
from tensorparse.ngrams.ngram_trie import NGramTrie, Zeros, windows_in
from tensorparse.ngrams.seam_estimates import seam_estimates
from tensorparse.ngrams.states import BOUNDARY_BITS


class JoinTensors(NamedTuple):
    """Vectors over all n-grams, or over those that are short enough to be boundaries."""

    keys: Int64[Tensor, " ngrams"]
    """The prefix times the number of words, plus the last word. They rise, from -1."""
    extensions: Int32[Tensor, " ngrams+1"]
    """The n-grams with the prefix `g` are those from `extensions[g]` up to `extensions[g + 1]`."""
    weights: Float64[Tensor, " ngrams"]
    can_be_left: Bool[Tensor, " ngrams"]
    can_be_right: Bool[Tensor, " ngrams"]
    prefixes_by_length: Int32[Tensor, " boundaries*length"]
    """For each length from 1 and below the order, the prefix of that length, or 0."""
    suffixes_by_length: Int32[Tensor, " boundaries*length"]
    left_estimates: Float64[Tensor, " boundaries"]
    right_estimates: Float64[Tensor, " boundaries"]


def derive_join_tensors(
    trie: NGramTrie,
    log10_probs: Float[Tensor, " ngrams"],
    backoffs: Float[Tensor, " ngrams"],
    zeros: Zeros,
) -> JoinTensors:
    """`zeros` provides every vector that grows with the model."""
    size = len(trie.prefixes)
    if size >= 2**BOUNDARY_BITS:
        raise InputError(f"a language model can have {2**BOUNDARY_BITS - 1:,} n-grams at most")
    keys, extensions = zeros(size, torch.int64), zeros(size + 1, torch.int32)
    weights = zeros(size, torch.float64)
    can_be_left, can_be_right = zeros(size, torch.bool), zeros(size, torch.bool)
    for rows in windows_in(slice(1, size)):
        prefixes, suffixes = trie.prefixes[rows].long(), trie.suffixes[rows].long()
        keys[rows] = prefixes * trie.counts[0] + trie.last_words[rows]
        extensions.index_add_(0, prefixes + 1, torch.ones_like(prefixes, dtype=torch.int32))
        weights[rows] = _gains(trie, log10_probs, backoffs, rows) + _backoffs(trie, backoffs, rows)
        # A left boundary must end a longer n-gram, and a right boundary must start one.
        can_be_left.index_fill_(0, suffixes, True)
        can_be_right.index_fill_(0, prefixes, True)
    keys[0], extensions[0] = -1, 1
    extensions.cumsum_(0)
    can_be_left[1 + BEGIN], can_be_right[1 + END] = True, False

    gains_of = partial(_gains, trie, log10_probs, backoffs)
    word_backoffs = _backoffs(trie, backoffs, trie.levels[0])
    return JoinTensors(
        keys,
        extensions,
        weights,
        can_be_left,
        can_be_right,
        _parts_by_length(trie, trie.prefixes, zeros),
        _parts_by_length(trie, trie.suffixes, zeros),
        *seam_estimates(trie, log10_probs, word_backoffs, gains_of, zeros),
    )


def with_join_tensors(model: Mapping[str, Column], folder: FilePath | None) -> dict[str, Column]:
    """A model's columns and its `JoinTensors`. Long ones are files with no name in `folder`."""
    scores = mapped(model["log10_probs"]), mapped(model["backoffs"])
    zeros = partial(mapped_zeros, folder=folder)
    return {**model, **derive_join_tensors(stored_trie(model), *scores, zeros)._asdict()}


def stored_trie(model: Mapping[str, Column]) -> NGramTrie:
    """The n-grams of a stored model, which are read as they are used."""
    columns = (mapped(model[name]) for name in ("prefixes", "suffixes", "last_words"))
    return NGramTrie(model["counts"][:].long().flatten().tolist(), *columns)


def _gains(
    trie: NGramTrie,
    log10_probs: Float[Tensor, " ngrams"],
    backoffs: Float[Tensor, " ngrams"],
    rows: slice,
) -> Float64[Tensor, " rows"]:
    """What some n-grams have over backing off. `<s>` is never predicted, and has nothing."""
    prefixes, suffixes = trie.prefixes[rows], trie.suffixes[rows]
    gains = log10_probs[rows].double() - log10_probs.index_select(0, suffixes)
    gains -= _backoffs(trie, backoffs, prefixes)
    return gains.masked_fill_((prefixes == 0) & (trie.last_words[rows] == BEGIN), 0.0)


def _backoffs(
    trie: NGramTrie, backoffs: Float[Tensor, " ngrams"], rows: slice | Int[Tensor, " rows"]
) -> Float64[Tensor, " rows"]:
    """No word follows `</s>`, so nothing backs off from it."""
    return backoffs[rows].double().masked_fill(trie.last_words[rows] == END, 0.0)


def _parts_by_length(
    trie: NGramTrie, shorter: Int[Tensor, " ngrams"], zeros: Zeros
) -> Int32[Tensor, " boundaries*length"]:
    """Each boundary's prefixes or suffixes, given the one that is a word `shorter`."""
    lengths = len(trie.levels) - 1
    flat = zeros(trie.boundaries * lengths, torch.int32)
    parts = rearrange(flat, "(boundary length) -> boundary length", boundary=trie.boundaries)
    for length, level in enumerate(trie.levels[:-1]):
        for rows in windows_in(level):
            parts[rows] = parts.index_select(0, shorter[rows])
            parts[rows, length] = torch.arange(rows.start, rows.stop, device=parts.device)
    return flat
