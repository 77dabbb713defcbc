"""Links for the far part of a discontinuous word, such as a verb's particle or `ne ... jamais`.

The aligner links a word to several only if they are neighbours. A word that it leaves out would
then be free to appear or vanish in any fragment, although it plainly comes with one other word.
"""

from dataclasses import replace

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.tensors.ragged import number_rows, ranges, ranks_within, where_true
from tensorparse.translation.extraction.multitext import Multitext, Text

LEAST_CORRELATION = 0.3
LEAST_LINES = 3


def link_companions(multitext: Multitext) -> Multitext:
    """Link each unlinked word to the word of the other side that it is most correlated with."""
    pivot, completed = multitext.texts[0], []
    for text, links in zip(multitext.texts[1:], multitext.links, strict=True):
        forward = _companions(pivot, links[:, 0], text)
        backward = _companions(text, links[:, 1], pivot).flip(1)
        every = torch.cat([links, forward, backward])
        completed.append(every[number_rows(*every.unbind(1))[1]])
    return replace(multitext, links=completed)


def _companions(text: Text, linked: Tensor, other: Text) -> Int[Tensor, "link 2"]:
    """The correlation is between two events in a line: this word is unlinked, that word occurs."""
    free = where_true(linked.bincount(minlength=len(text.words)) == 0)
    own, own_lines = _alone_in_line(text, free)
    theirs, their_lines = _alone_in_line(other, torch.arange(len(other.words), device=free.device))
    line = text.sentence[own]
    first, end = (torch.searchsorted(other.sentence[theirs], line, right=r) for r in (False, True))
    row, column = ranges(first, end - first)
    pair, _ = number_rows(text.words[own[row]], other.words[theirs[column]])

    both, lines = pair.bincount()[pair], len(text.lengths)
    p, q = own_lines[row] / lines, their_lines[column] / lines
    correlation = (both / lines - p * q) / (p * (1 - p) * q * (1 - q)).sqrt().clamp(min=1e-9)
    strong = where_true((correlation >= LEAST_CORRELATION) & (both >= LEAST_LINES))
    best = strong[ranks_within(row[strong], correlation[strong]) == 0]
    return torch.stack([own[row[best]], theirs[column[best]]], dim=1)


def _alone_in_line(text: Text, positions: Tensor) -> tuple[Tensor, Tensor]:
    """The positions whose word is at no other of them in its line, and each word's count so."""
    token, _ = number_rows(text.sentence[positions], text.words[positions])
    alone = positions[token.bincount()[token] == 1]
    return alone, text.words[alone].bincount()[text.words[alone]]
