"""Heat maps of link posteriors and span marginals."""

from collections.abc import Iterable, Sequence

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.formats.sentences import Sentence, tokens_of
from tensorparse.views.svg import FAINT, GRID, INK, PAPER, Canvas, Picture, colour, text_width

_CELL_SIZE = 22  # pixels
# Fainter cells are left out, which keeps the picture of a long sentence small.
_FAINTEST = 0.004
# From these shares of the full colour on, a span shows its label, and shows it in white.
_LABELLED_FROM, _WHITE_LABEL_FROM = 0.2, 0.6
_LABEL_SIZE = 9


def draw_links(
    posteriors: Float[Tensor, "N M"],
    source: Sentence,
    target: Sentence,
    *,
    marked: Iterable[tuple[int, int]] = (),
) -> Picture:
    """One pair's link posteriors: source words down the side, and target words along the top.

    Padding past the words is ignored. The `marked` links, such as gold ones, are outlined.
    """
    source, target = _words(source), _words(target)
    values = _without_padding(posteriors, "posteriors", len(source), len(target), axes=(2,))
    canvas = Canvas()
    darkest = _darkest_value(values, "posteriors")
    for i, word in enumerate(source):
        canvas.text(-6, (i + 0.5) * _CELL_SIZE, word, anchor="end")
    for j, word in enumerate(target):
        canvas.text((j + 0.5) * _CELL_SIZE - 2, -7, word, anchor="start", angle=55)
    for i in range(len(source) + 1):
        canvas.line([(0, i * _CELL_SIZE), (len(target) * _CELL_SIZE, i * _CELL_SIZE)], stroke=GRID)
    for j in range(len(target) + 1):
        canvas.line([(j * _CELL_SIZE, 0), (j * _CELL_SIZE, len(source) * _CELL_SIZE)], stroke=GRID)
    for i, j in (values > _FAINTEST * darkest).nonzero().tolist():
        value = float(values[i, j])
        title = f"{source[i]} – {target[j]}: {value:.3g}"
        canvas.box(*_square(i, j), title, fill=_shade(value / darkest))
    for i, j in marked:
        if not (0 <= i < len(source) and 0 <= j < len(target)):
            raise InputError(f"the marked link {i}-{j} lies outside the sentence pair")
        canvas.box(*_square(i, j), fill="none", stroke=colour(1), stroke_width=2)
    _draw_legend(canvas, 0, len(source) * _CELL_SIZE + 14, darkest)
    return canvas.picture(f"Links between {' '.join(source)} and {' '.join(target)}")


def draw_spans(
    marginals: Float[Tensor, "N1 N1"] | Float[Tensor, "N1 N1 L"],
    words: Sentence,
    *,
    labels: Sequence[str] | None = None,
) -> Picture:
    """One sentence's span marginals as a chart: the cell `[i, j]` stands over words i..j-1.

    A third axis is summed, and with `labels` each likely cell names its best label.
    """
    words = _words(words)
    values = _without_padding(marginals, "marginals", len(words) + 1, len(words) + 1, axes=(2, 3))
    if values.dim() == 2:
        values = rearrange(values, "start end -> start end 1")
    if labels is not None and len(labels) != values.shape[2]:
        raise InputError(f"there are {len(labels)} labels, but marginals has {values.shape[2]}")
    totals = values.sum(dim=2).triu(diagonal=1)
    canvas = Canvas()
    darkest = _darkest_value(totals, "marginals")
    # A span is a diamond as wide as a word. Each further word in it lifts it by half its height.
    label_widths = [text_width(label, _LABEL_SIZE) + 12 for label in labels or ()]
    width = max([_CELL_SIZE + 6, *label_widths])
    rise = _CELL_SIZE * 0.62
    for start, row in enumerate(totals.tolist()):
        for end in range(start + 1, len(row)):
            x, y = (start + end) * width / 2, -(end - start) * rise
            share = row[end] / darkest
            diamond = [(x - width / 2, y), (x, y - rise), (x + width / 2, y), (x, y + rise)]
            title = f"{' '.join(words[start:end])}: {row[end]:.3g}" if share > _FAINTEST else ""
            canvas.polygon(diamond, title, fill=_shade(share), stroke=GRID)
            if labels is not None and share > _LABELLED_FROM:
                best_label = labels[int(values[start, end].argmax())]
                ink = PAPER if share > _WHITE_LABEL_FROM else INK
                canvas.text(x, y, best_label, size=_LABEL_SIZE, fill=ink)
    words_fit = all(text_width(word) < width - 2 for word in words)
    for position, word in enumerate(words):
        middle = (position + 0.5) * width
        if words_fit:
            canvas.text(middle, 12, word)
        else:
            canvas.text(middle - 2, 8, word, anchor="start", angle=-55)
    _draw_legend(canvas, 0, -(len(words) + 1) * rise - 30, darkest)
    return canvas.picture(f"Spans of {' '.join(words)}")


def _words(sentence: Sentence) -> list[str]:
    """The words of a dense distribution are integers, and they can be drawn too."""
    return tokens_of(sentence if isinstance(sentence, str) else list(map(str, sentence)))


def _without_padding(
    values: Float[Tensor, "N M ..."], name: str, rows: int, columns: int, axes: tuple[int, ...]
) -> Float[Tensor, "rows columns ..."]:
    """The corner that the words cover, on the CPU. `axes` lists the allowed numbers of axes."""
    values = torch.as_tensor(values)
    if values.dim() not in axes or values.shape[0] < rows or values.shape[1] < columns:
        raise InputError(
            f"{name} has the shape {tuple(values.shape)}, but these words need "
            f"({rows}, {columns}); give one entry of the batch"
        )
    return values.detach()[:rows, :columns].cpu().double()


def _darkest_value(values: Float[Tensor, "rows columns"], name: str) -> float:
    """The value that gets the full colour. Expected counts can pass 1."""
    if not (values.isfinite() & (values > -1e-3)).all():
        raise InputError(f"{name} must be finite and not negative; apply exp() to log values")
    return max(1.0, float(values.max())) if values.numel() else 1.0


def _square(i: int, j: int) -> tuple[int, int, int, int]:
    """The left, top, right and bottom of the cell in row `i` and column `j`."""
    return j * _CELL_SIZE, i * _CELL_SIZE, (j + 1) * _CELL_SIZE, (i + 1) * _CELL_SIZE


def _shade(share: float) -> str:
    """A colour between white, at 0, and the first component's, at 1."""
    full = bytes.fromhex(colour(0).removeprefix("#"))
    channels = [round(255 + max(share, 0) * (channel - 255)) for channel in full]
    return f"#{bytes(channels).hex()}"


def _draw_legend(canvas: Canvas, x: float, y: float, darkest: float) -> None:
    for step in range(11):
        canvas.box(x + 12 + 7 * step, y, x + 19 + 7 * step, y + 9, fill=_shade(step / 10))
    canvas.box(x + 12, y, x + 89, y + 9, fill="none", stroke=GRID)
    canvas.text(x + 8, y + 4.5, "0", anchor="end", size=10, fill=FAINT)
    canvas.text(x + 93, y + 4.5, f"{darkest:.3g}", anchor="start", size=10, fill=FAINT)
