"""The rules that join a Hiero grammar's phrases into a sentence: cdec's, and Joshua's glue file."""

from collections.abc import Sequence

from tensorparse.formats.hiero_rules import BAR, COPY_TOKEN, NONTERMINAL
from tensorparse.formats.numbers import bare_feature_name, format_features, parse_features
from tensorparse.formats.text import tokenize

CDEC_START, JOSHUA_START = "S", "GOAL"
PASS_THROUGH_RULE = f"[X] ||| {COPY_TOKEN} ||| {COPY_TOKEN} ||| PassThrough=1"

_BEGIN, _END = "<s>", "</s>"
# The label of a sentence's beginning, in a glue that has a rule for ending the sentence.
_PREFIX = f"{JOSHUA_START}-prefix"


def glued_labels(
    rewritten: Sequence[str], start: str, *, glue_all: bool = False, pass_through: bool = False
) -> list[str]:
    """The labels that glue joins, given those that the rules rewrite. A word is copied as an X.

    >>> glued_labels(["NN", "X"], "S"), glued_labels(["NN", "S"], "S", pass_through=True)
    (['X'], ['NN', 'X'])
    """
    labels = [label for label in rewritten if label != start]
    if not labels or ("X" in labels and not glue_all):
        return ["X"]
    if pass_through and "X" not in labels:
        labels.append("X")
    return labels


def glue_rules(labels: Sequence[str], start: str) -> list[str]:
    """cdec's two rules for each label."""
    rules = []
    for label in labels:
        rules.append(f"[{start}] ||| [{label},1] ||| [1] |||")
        rules.append(f"[{start}] ||| [{start},1] [{label},2] ||| [1] [2] ||| Glue=1")
    return rules


def is_joshua_glue(rule: str) -> bool:
    """Whether a rule grows `[GOAL]` from the left, with no words but `<s>` and `</s>`."""
    lhs, *sides = (tokenize(field) for field in rule.split(BAR)[:3])
    if lhs != [f"[{JOSHUA_START}]"] or len(sides) != 2:
        return False
    source, target = sides
    source_words = {token for token in source if _label(token) is None}
    target_words = {token for token in target if not NONTERMINAL.fullmatch(token)}
    grows_from_left = JOSHUA_START not in map(_label, source[1:])
    return grows_from_left and (source_words | target_words) <= {_BEGIN, _END}


def ends_sentence(rule: str) -> bool:
    """Whether a rule of Joshua's glue reads `</s>`."""
    return _END in tokenize(rule.split(BAR)[1])


def without_sentence_markers(rule: str, has_ending: bool) -> str:
    """A rule of Joshua's glue, for a sentence that is not wrapped in `<s>` and `</s>`.

    Where the glue `has_ending`, only a rule that read `</s>` may finish a sentence, so the others
    get a label of their own. Joshua negates bare features; the first is named as in cdec.

    >>> print(without_sentence_markers("[GOAL] ||| [GOAL,1] </s> ||| [1] </s> ||| -1", True))
    [GOAL] ||| [GOAL-prefix,1] ||| [1] ||| Glue=1
    """
    _, source, target, *rest = rule.split(BAR)
    prefix = _PREFIX if has_ending else JOSHUA_START
    fields = [f"[{JOSHUA_START if ends_sentence(rule) else prefix}]"]
    for side in source, target:
        tokens = [token for token in tokenize(side) if token not in (_BEGIN, _END)]
        for place, token in enumerate(tokens):
            if _label(token) == JOSHUA_START:
                tokens[place] = token.replace(JOSHUA_START, prefix)
        fields.append(" ".join(tokens))
    features = parse_features(rest[0] if rest else "")
    for position in range(len(features)):
        if (bare := bare_feature_name(position)) in features:
            features[glue_feature_name(position)] = 0.0 - features.pop(bare)  # never -0.0
    return f" {BAR} ".join([*fields, format_features(features)])


def glue_feature_name(position: int) -> str:
    """What Joshua's `tm_glue_N` is called here."""
    return f"Glue_{position}" if position else "Glue"


def _label(token: str) -> str | None:
    match = NONTERMINAL.fullmatch(token)
    return match["name"] if match else None
