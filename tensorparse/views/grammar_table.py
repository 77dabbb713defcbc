"""A grammar as an HTML table. It sets no colours, so it takes those of the notebook's theme."""

import math
from itertools import islice

from tensorparse.formats.grammar_file import GrammarFile
from tensorparse.formats.native_writer import coindexed, format_lhs
from tensorparse.formats.numbers import LARGEST_EXPONENT
from tensorparse.views.svg import escape_markup

_LEFT, _RIGHT = 'style="text-align:left"', 'style="text-align:right"'


def grammar_html(grammar: GrammarFile, rows: int) -> str:
    """The first `rows` productions, with their numbers and weights."""
    total = len(grammar.table)
    start = escape_markup(format_lhs(grammar.start))
    log_weights = grammar.log_weights[:rows].tolist()
    lines = [
        "<table>",
        f"<caption {_LEFT}>{total:,} productions; start {start}</caption>",
        f"<thead><tr><th></th><th {_RIGHT}>left</th><th></th><th {_LEFT}>right</th>"
        f"<th {_RIGHT}>weight</th></tr></thead>",
        "<tbody>",
    ]
    for number, sides in enumerate(islice(coindexed(grammar.table), rows)):
        lhs, rhs = map(escape_markup, sides)
        lines.append(
            f"<tr><th {_RIGHT}>{number}</th><td {_RIGHT}>{lhs}</td><td>→</td>"
            f"<td {_LEFT}>{rhs}</td><td {_RIGHT}>{_weight(log_weights[number])}</td></tr>"
        )
    if total > rows:
        lines.append(f'<tr><td colspan="5" {_LEFT}>and {total - rows:,} more</td></tr>')
    return "\n".join([*lines, "</tbody>", "</table>"])


def _weight(log_weight: float) -> str:
    if math.isfinite(log_weight) and abs(log_weight) > LARGEST_EXPONENT:
        return f"e<sup>{log_weight:.4g}</sup>"
    return f"{math.exp(log_weight):.4g}"
