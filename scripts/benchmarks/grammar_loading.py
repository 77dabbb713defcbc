"""Time and peak memory of loading grammars, each in a process of its own.

The large Hiero grammars are synthetic: rules drawn at random from Zipf-distributed vocabularies,
with up to two nonterminals and eight features.
"""

import gzip
import multiprocessing
import random
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import accumulate
from pathlib import Path

import torch
from measure import arguments, report, seconds

from tensorparse import Grammar, parse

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

    with gzip.open(path, "wt", compresslevel=1) as file:
        for _ in range(rules):
            links = [f"[X,{index}]" for index in range(1, draws.randint(1, 3))]
            features = " ".join(f"{prefix}{5 * draws.random():.10f}" for prefix in prefixes)
            file.write(f"[X] ||| {side('ф', links)} ||| {side('e', links)} ||| {features}\n")


def load(path: Path, device: torch.device, options: dict[str, object]) -> str:
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    grammar = Grammar.load(path, **options).to(device)
    elapsed = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{len(grammar):>9,} rules  {elapsed:6.2f} s  {peak / 1e9:.2f} GB"


def parse_beside_unmatched_rules(real: Path, synthetic: Path | None, device: torch.device) -> str:
    """Translate hiero-zh-en's sentence, with or without rules that match none of its words."""
    with tempfile.TemporaryDirectory() as scratch:
        # Two gzip files end to end are one.
        parts = [real / "grammar.gz", *([synthetic] if synthetic else [])]
        (both := Path(scratch) / "both.gz").write_bytes(b"".join(p.read_bytes() for p in parts))
        grammar = Grammar.load(both, weights=real / "weights", glue=True, max_span=10).to(device)
    text, start = [((real / "source.txt").read_text().strip(), None)], time.perf_counter()
    parse(grammar, text)
    first = time.perf_counter() - start
    later = seconds(lambda: parse(grammar, text).log_partition(), device, repeats=9)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{later * 1e3:.0f} ms, after a first parse of {first:.2f} s; {peak / 1e9:.2f} GB"


def load_with_nltk(path: Path) -> str:
    import nltk

    start = time.perf_counter()
    grammar = nltk.CFG.fromstring(path.read_text("latin-1"))
    return f"{len(grammar.productions()):>9,} rules  {time.perf_counter() - start:6.2f} s"


def in_a_fresh_process(function, *inputs) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *inputs).result()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rules", type=int, default=1_000_000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the synthetic grammars")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        weights = dict.fromkeys([*FEATURES, *(f"PhraseModel_{i}" for i in range(8))], -0.5)
        for rules, kind in (
            (given.rules // 10, "bare"),
            (given.rules, "bare"),
            (given.rules, "named"),
        ):
            path = (given.keep or Path(scratch)) / f"{kind}-{rules}.gz"
            if not path.exists():
                write_hiero(path, rules, kind == "named")
            figure = in_a_fresh_process(
                load, path, given.device, {"weights": weights, "glue": True}
            )
            target = "30 s, 2 GB" if rules == 1_000_000 else ""
            report(f"synthetic Hiero, {kind} features", figure, target)
        bare = (given.keep or Path(scratch)) / f"bare-{given.rules}.gz"
        for added in (None, bare) if given.data else ():
            figure = in_a_fresh_process(
                parse_beside_unmatched_rules, given.data / "hiero-zh-en", added, given.device
            )
            count = given.rules if added else 0
            report(f"parsing under hiero-zh-en and {count:,} rules that match nothing", figure)
    if given.data:
        for name in "hiero-zh-en", "hiero-bn-en":
            path, options = (
                given.data / name,
                {"weights": given.data / name / "weights", "glue": True},
            )
            report(name, in_a_fresh_process(load, path / "grammar.gz", given.device, options))
        atis = given.data / "atis" / "atis.cfg"
        report("ATIS", in_a_fresh_process(load, atis, given.device, {}))
        report("ATIS, nltk.CFG.fromstring", in_a_fresh_process(load_with_nltk, atis))


if __name__ == "__main__":
    main()
