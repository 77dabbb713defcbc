"""Time and peak memory of loading grammars, each in a process of its own.

The large Hiero grammars are synthetic: rules drawn at random from Zipf-distributed vocabularies,
with up to two nonterminals and eight features.
"""

import gzip
import random
import tempfile
import warnings
from itertools import accumulate
from pathlib import Path

import torch
from measure import Measurement, arguments, compare, in_fresh_process, once, report, seconds

import tensorparse as tp

VOCABULARY = 50_000
FEATURES = [
    "EgivenF",
    "FgivenE",
    "LexEgivenF",
    "LexFgivenE",
    "CountF",
    "CountEF",
    "SingletonF",
    "SingletonEF",
]


def write_hiero(path: Path, rules: int, named: bool) -> None:
    draws = random.Random(0)
    zipf = list(accumulate(1 / rank for rank in range(1, VOCABULARY + 1)))
    prefixes = [f"{name}=" if named else "" for name in FEATURES]

    def side(letter: str, nonterminals: list[str]) -> str:
        words = draws.choices(range(VOCABULARY), cum_weights=zipf, k=draws.randint(1, 5))
        symbols = [f"{letter}{word}" for word in words]
        for nonterminal in nonterminals:
            symbols.insert(draws.randint(0, len(symbols)), nonterminal)
        return " ".join(symbols)

    with gzip.open(path, "wt", compresslevel=1, encoding="utf-8") as file:
        for _ in range(rules):
            links = [f"[X,{index}]" for index in range(1, draws.randint(1, 3))]  # 0 to 2 of them
            features = " ".join(f"{prefix}{5 * draws.random():.10f}" for prefix in prefixes)
            file.write(f"[X] ||| {side('ф', links)} ||| {side('e', links)} ||| {features}\n")


def load(path: Path, device: torch.device, options: dict[str, object]) -> Measurement[int]:
    warnings.simplefilter("ignore")
    read = tp.Grammar.load  # The modules are imported here, before the clock starts.
    return once(lambda: len(read(path, **options).to(device)), device)


def parse_beside_unmatched_rules(real: Path, synthetic: Path | None, device: torch.device) -> str:
    """Translate hiero-zh-en's sentence, with or without rules that match none of its words."""
    with tempfile.TemporaryDirectory() as scratch:
        # Two gzip files end to end are one.
        parts = [real / "grammar.gz", synthetic] if synthetic else [real / "grammar.gz"]
        both = Path(scratch) / "both.gz"
        both.write_bytes(b"".join(part.read_bytes() for part in parts))
        grammar = tp.Grammar.load(both, weights=real / "weights", glue=True, max_span=10).to(device)
    parse = tp.parse  # The modules are imported here, before the clock starts.
    text = [((real / "source.txt").read_text("utf-8").strip(), None)]
    first = once(lambda: parse(grammar, text), device)
    later = seconds(lambda: parse(grammar, text).log_partition(), device, repeats=9)
    return f"{later * 1e3:.0f} ms, after a first parse of {first}"


def load_with_nltk(path: Path) -> str:
    import nltk

    return str(once(lambda: nltk.CFG.fromstring(path.read_text("latin-1"))))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rules", type=int, default=1_000_000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the synthetic grammars")
    given = parser.parse_args()

    def time_loading(title: str, path: Path, **options: object) -> None:
        compare(title, load, path, given.device, options, beside=given.beside)

    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        weights = dict.fromkeys([*FEATURES, *(f"PhraseModel_{i}" for i in range(8))], -0.5)
        sizes = (given.rules // 10, "bare"), (given.rules, "bare"), (given.rules, "named")
        for rules, kind in sizes:
            path = folder / f"{kind}-{rules}.gz"
            if not path.exists():
                write_hiero(path, rules, named=kind == "named")
            title = f"synthetic Hiero, {rules:,} rules, {kind} features"
            time_loading(title, path, weights=weights, glue=True)
        if given.data is None:
            return
        real = given.data / "hiero-zh-en"
        for count, added in (0, None), (given.rules, folder / f"bare-{given.rules}.gz"):
            figure = in_fresh_process(parse_beside_unmatched_rules, real, added, given.device)
            report(f"parsing under hiero-zh-en and {count:,} rules that match nothing", figure)
    for real in given.data / "hiero-zh-en", given.data / "hiero-bn-en":
        time_loading(real.name, real / "grammar.gz", weights=real / "weights", glue=True)
    atis = given.data / "atis" / "atis.cfg"
    time_loading("ATIS", atis)
    report("ATIS, nltk.CFG.fromstring", in_fresh_process(load_with_nltk, atis))


if __name__ == "__main__":
    main()
