"""Made-up languages whose true links are known."""

import random

CONSONANTS = ["bdfgk", "lmnpr", "stvwz"]


def vocabulary(language, size):
    draw, words = random.Random(language), {}
    while len(words) < size:
        vowels = ["ai", "eo", "uy"][language]
        words["".join(draw.choice(CONSONANTS[language]) + draw.choice(vowels) for _ in "123")] = 0
    return list(words)


def corpus(count, seed=0, languages=2, lengths=(3, 8), size=40):
    """Tuples of token lists, and for each the links from the first language to each other.

    Every later language swaps one pair of neighbours, and the second may insert a particle.
    """
    draw = random.Random(seed)
    words = [vocabulary(language, size) for language in range(languages)]
    tuples, links = [], []
    for _ in range(count):
        meanings = draw.sample(range(size), draw.randint(*lengths))
        row, row_links = [[words[0][m] for m in meanings]], []
        for language in range(1, languages):
            order = list(range(len(meanings)))
            swap = draw.randrange(len(order) - 1)
            order[swap : swap + 2] = order[swap + 1], order[swap]
            if language == 1 and draw.random() < 0.3:
                order.insert(draw.randrange(len(order)), None)
            row.append(["qq" if i is None else words[language][meanings[i]] for i in order])
            row_links.append(sorted((i, j) for j, i in enumerate(order) if i is not None))
        tuples.append(tuple(row))
        links.append(row_links)
    return tuples, links


def with_particles_linked(tuples, links):
    """The links to the second language as an annotator gives them who links its particle too:
    to the partner of the word after it."""
    gold = []
    for (_, target, *_), (line, *_) in zip(tuples, links, strict=True):
        further = [(i, j - 1) for i, j in line if j and target[j - 1] == "qq"]
        gold.append(sorted(line + further))
    return gold


def agreement(found, truth):
    """The F-measure of two lists of lines of links."""
    shared = sum(len(set(a) & set(b)) for a, b in zip(found, truth, strict=True))
    return 2 * shared / sum(map(len, [*found, *truth]))
