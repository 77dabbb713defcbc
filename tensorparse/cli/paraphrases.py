"""`tensorparse train --paraphrases`: a grammar for `score`, from translations of one text."""

from tensorparse.cli.messages import note
from tensorparse.cli.options import resolve_device
from tensorparse.errors import InputError
from tensorparse.formats.columns import ColumnChoice
from tensorparse.formats.parallel import read_parallel

#: Without --dev, every tenth segment is held out, or fewer if that would be far more than 500.
_HELD_OUT_EVERY, _MOST_HELD_OUT = 10, 500


def train_paraphrases(
    files: list[str],
    dev: list[str] | None,
    output: str,
    overwrite: bool,
    encoding: str | None,
    device: str,
    columns: ColumnChoice | None = None,
) -> None:
    """Train, save, and report the likelihood of `dev` or of a part of the text held out."""
    segments = _read(files, encoding, columns)
    if dev:
        held_out = _read(dev, encoding, columns if len(dev) == 1 else None)
    else:
        step = max(_HELD_OUT_EVERY, len(segments) // _MOST_HELD_OUT)
        held_out = segments[step - 1 :: step]
        del segments[step - 1 :: step]

    from tensorparse.scoring.paraphrases import ParaphraseGrammar, require_free

    require_free(output, overwrite)
    grammar = ParaphraseGrammar.train(segments, device=resolve_device(device), progress=True)
    grammar.save(output, overwrite=overwrite)
    note(f"wrote {output}, from {len(segments)} segments")
    try:
        note(f"held-out log likelihood: {grammar.likelihood(held_out)}")
    except InputError as error:
        cause = str(error) if held_out else "the text is short; give --dev"
        note(f"no held-out likelihood: {cause}")


def _read(files: list[str], encoding: str | None, columns: ColumnChoice | None) -> list[list[str]]:
    rows = read_parallel(files, encoding, columns=columns)
    segments = [[" ".join(words) for words in row] for row in rows]
    if segments and len(segments[0]) < 2:
        raise InputError(
            "paraphrases take two or more translations of each segment: give a file for each, "
            "or one file with ||| or tabs between them"
        )
    return segments
