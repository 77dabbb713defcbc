import pytest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.numbers import read_weights, write_weights


def test_weights_as_people_write_them(tmp_path):
    (tmp_path / "w").write_text("# tuned\n\n  Glue\t-1e-2 # why\nLM=2\nGlue 3\n")
    with pytest.warns(TensorParseWarning, match="line 5: Glue has a weight already"):
        assert read_weights(tmp_path / "w") == {"Glue": 3, "LM": 2}


@pytest.mark.parametrize("line", ["Glue", "Glue 1 2", "Glue 0,5", "Glue inf", "=1"])
def test_a_faulty_weight_names_its_line(tmp_path, line):
    (tmp_path / "w").write_text(f"LM 1\n{line}\n")
    with pytest.raises(FormatError, match="w, line 2"):
        read_weights(tmp_path / "w")


def test_weights_read_back_exactly_or_are_not_written(tmp_path):
    weights = {"a=b": 0.1 + 0.2, "語#": -1e-300, "c": 10.0}
    write_weights(weights, tmp_path / "w")
    with pytest.raises(InputError, match="two words"):
        write_weights({"two words": 1.0}, tmp_path / "w")
    assert read_weights(tmp_path / "w") == weights
