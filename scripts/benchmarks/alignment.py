"""The word aligner: its error rate on XL-WA and Hansards, and how well its scores filter text."""

import importlib.util
import random
import statistics
import tempfile
from itertools import product

import torch
from measure import arguments, command, once, report

import tensorparse as tp
from tensorparse.alignment.accuracy import accuracy
from tensorparse.formats.links import parse_links, read_gold, read_links
from tensorparse.formats.parallel import read_parallel

LANGUAGES = ["es", "et", "hu", "nl", "ru"]


def grow_diag_final_and(forward, backward):
    """Koehn's symmetrization, which is how eflomal's two directions are usually joined."""
    links, size = set(forward) & set(backward), -1

    def unlinked(link):
        return [all(link[side] != other[side] for other in links) for side in (0, 1)]

    while size != len(links):
        size = len(links)
        for i, j in sorted({*forward, *backward} - links):
            near = product(range(i - 1, i + 2), range(j - 1, j + 2))
            if links.intersection(near) and any(unlinked((i, j))):
                links.add((i, j))
    for link in [*forward, *backward]:
        if all(unlinked(link)):
            links.add(link)
    return links


def eflomal_links(pairs):
    import eflomal

    sides = ([" ".join(words).lower() for words in side] for side in zip(*pairs, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        paths = f"{folder}/forward", f"{folder}/backward"
        aligner = eflomal.Aligner(source_prefix_len=4, target_prefix_len=4)
        aligner.align(*sides, links_filename_fwd=paths[0], links_filename_rev=paths[1])
        return list(map(grow_diag_final_and, *map(read_links, paths)))


def error_rates(options):
    """The whole command, start-up included."""
    files = {name: (options.data / "xlwa" / name, 0) for name in LANGUAGES}
    files["Hansards"] = options.data / "hansards" / "enfr", 1
    rates = {}
    for name in options.languages:
        stem, base = files[name]
        text, gold = stem.with_suffix(".txt"), read_gold(stem.with_suffix(".gold"), base=base)
        run = command("align", text, f"--device={options.device}")
        found = accuracy(map(parse_links, run.result.splitlines()), gold)
        rates[name] = 100 * found.error_rate
        report(f"{name}, tensorparse align", f"{found}, {run.seconds:.1f} s")
        if importlib.util.find_spec("eflomal") and not options.alone:
            run = once(lambda: eflomal_links(read_parallel(text)))  # noqa: B023
            figure = f"{accuracy(run.result, gold)}, {run.seconds:.1f} s"
            report(f"{name}, eflomal on prefixes", figure)
    if rates.keys() >= set(LANGUAGES):
        report("mean AER on XL-WA", f"{statistics.mean(map(rates.get, LANGUAGES)):.1f}", "24")


def filtering(options):
    """A tenth of the pairs get another line's English. Training is on the spoilt text."""
    folder = options.data / "europarl"
    pairs = list(read_parallel([folder / "train.fr.gz", folder / "train.en.gz"]))
    spoilt = random.Random(0).sample(range(len(pairs)), len(pairs) // 10)
    others = [pairs[line][1] for line in spoilt[1:] + spoilt[:1]]
    for line, english in zip(spoilt, others, strict=True):
        pairs[line] = pairs[line][0], english
    scores = torch.tensor(tp.Aligner.train(pairs, device=options.device).scores(pairs))
    is_spoilt = torch.zeros(len(pairs), dtype=torch.bool).index_fill_(0, torch.tensor(spoilt), True)
    caught = is_spoilt[scores.argsort()[: len(spoilt)]].float().mean()
    report("spoilt pairs among the lowest tenth of the scores", f"{caught:.1%}")
    for title, own in ("spoilt", scores[is_spoilt]), ("other", scores[~is_spoilt]):
        report(
            f"{title} pairs", f"median {own.median():.2f}, {(own < 0).float().mean():.1%} below 0"
        )


def main():
    parts = {"aer": error_rates, "filtering": filtering}
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--languages", nargs="+", default=[*LANGUAGES, "Hansards"])
    parser.add_argument("--alone", action="store_true", help="leave eflomal out")
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is required")
    for name in [options.only] if options.only else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
