import pytest

import tensorparse as tp

SUMS = "D -> '4' | '5'\nE -> D | E '*' E"


def reason(grammar, text):
    return tp.parse(tp.Grammar.from_string(grammar), [text]).why_not(0)


def test_a_start_symbol_that_leaves_rules_unused_is_named():
    assert "the start symbol is D, which never leads to E" in reason(SUMS, "4 * 5")
    assert "start symbol" not in reason(SUMS, "4 + 5") + reason(f"%start E\n{SUMS}", "4 5")


@pytest.mark.parametrize("others", ["", " | 'Las' 'Vegas' | 'las' 'Palmas'"])
def test_a_terminal_with_a_space_is_named(others):
    grammar = f"S -> 'to' CITY\nCITY -> 'Las Palmas'{others}"
    assert "'Las Palmas' holds a space" in reason(grammar, "to Las Palmas")
    assert "space" not in reason(grammar, "to Oslo") + reason(grammar, "to to")
