"""The file of a lexicalized PCFG: its plain grammar's table, and the model's other tensors."""

from collections.abc import Mapping

from torch import Tensor

from tensorparse.formats.tensor_files import TensorFormat, pack_json, unpack_json
from tensorparse.formats.text import FilePath
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.production import Label
from tensorparse.structures.table import Pattern, ProductionTable

_FORMAT = TensorFormat("tensorparse-lexicalized-pcfg", "lexicalized grammar")
# The text of a grammar would number its labels and words anew, and the other tensors use them.
_COLUMNS = ("lhs", "pattern", "offsets", "symbols")


def write_lexicalized(path: FilePath, grammar: Grammar, state: Mapping[str, Tensor]) -> None:
    """`state` is the model's `state_dict`, which has the grammar's weights."""
    table = grammar.table
    names = {
        "start": grammar.start,
        "labels": table.labels,
        "words": table.words,
        "patterns": table.patterns,
    }
    columns = {f"table.{name}": getattr(table, name) for name in _COLUMNS}
    _FORMAT.write(path, {"names": pack_json(names), **columns, **state})


def read_lexicalized(path: FilePath) -> tuple[Grammar, dict[str, Tensor]]:
    """The plain grammar, and all the file's tensors."""
    tensors = _FORMAT.read(path).tensors
    names = unpack_json(tensors["names"])
    patterns = [
        Pattern(tuple(tuple(map(tuple, array)) for array in arrays), tuple(terminals))
        for arrays, terminals in names["patterns"]
    ]
    table = ProductionTable(
        labels=[Label(tuple(link), tuple(fan_outs)) for link, fan_outs in names["labels"]],
        words=names["words"],
        patterns=patterns,
        **{name: tensors[f"table.{name}"] for name in _COLUMNS},
    )
    return Grammar(table, tensors["grammar.log_weights"], tuple(names["start"])), tensors
