"""What each query should give, by the plain parser."""

import math
import random
from collections import Counter
from dataclasses import replace

import tensorparse as tp
from tests.combinations.draws import Goal, random_weights
from tests.combinations.plain_parser import ROOT, PlainParse, Undecided


def features(found):
    return [math.sin(1 + rule) for rule in range(len(found.grammar))]


def other_weights(found):
    return random_weights(random.Random(len(found.grammar)), len(found.grammar))


def weight_of_path(log_weight, rule):
    return log_weight if rule is None else 0.0


def log(number):
    return math.log(number) if number else -math.inf


class Expected:
    """What the plain parser says of a draw of one input."""

    def __init__(self, found):
        self.found, (self.weights,) = found, found.weights
        if found.has_lattices and any(goal.anywhere for goal in found.goals):
            raise Undecided  # a part of a lattice is not a part of one path
        self.parse = PlainParse(found, self._likely() if found.posterior else None)

    def _likely(self):
        unpruned = dict.fromkeys(["spans", "links", "required", "shunned_size", "heads"])
        coarse = PlainParse(replace(self.found, logic="CT", goals=(Goal(),), **unpruned))
        derivations, counts = coarse.derivations(self.weights), Counter()
        total = sum(math.exp(score) for _, score, _ in derivations)
        for _, score, items in derivations:
            for item in items:
                if item != ROOT and not isinstance(item.label, tp.Terminal):
                    counts[coarse.posterior_key(item)] += math.exp(score) / total
        return {key for key, count in counts.items() if count >= self.found.posterior}

    def derivations(self, weights):
        """Each one's tree, score and productions."""
        found, listed = self.found, []
        for tree, score, _ in self.parse.derivations(weights):
            if found.model_weight:
                for d, model in found.models.items():
                    score += found.model_weight * model.log10_prob([tree.words(d)]).item()
            listed.append((tree, score))
        return listed

    def best_scores(self, k):
        if not self.found.model_weight:
            return self.parse.best_scores(self.weights, k)
        scores = sorted((score for _, score in self.derivations(self.weights)), reverse=True)
        return (scores + [-math.inf] * k)[:k]

    def total_and_mean(self, weights=None, of_rules=None):
        """The mean is that of the score, or of features of the productions."""
        weights = weights or self.weights
        if not self.found.model_weight:

            def feature(weight, rule):
                return weight if of_rules is None else 0.0 if rule is None else of_rules[rule]

            return self.parse.total_and_mean(weights, feature)
        total = weighted = 0.0
        for tree, score in self.derivations(weights):
            own = score if of_rules is None else sum(of_rules[node.rule] for node in tree.nodes())
            total, weighted = total + math.exp(score), weighted + math.exp(score) * own
        return total, total and weighted / total

    def cross_entropy(self, others):
        changes = [theirs - ours for theirs, ours in zip(others, self.weights, strict=True)]
        total, mean_score = self.total_and_mean()
        if not (all(map(math.isfinite, changes)) and 0 < total < math.inf):
            raise Undecided
        _, mean_change = self.total_and_mean(of_rules=changes)
        return log(self.total_and_mean(others)[0]) - mean_score - mean_change

    def variance(self):
        of_rules = features(self.found)
        total, mean = self.total_and_mean(of_rules=of_rules)
        return sum(
            math.exp(score)
            / total
            * (sum(of_rules[node.rule] for node in tree.nodes()) - mean) ** 2
            for tree, score in self.derivations(self.weights)
        )

    def best_of_each_output(self):
        if self.found.logic == "A":
            raise Undecided
        components, best = self.found.outputs or self.found.inputs, {}
        for tree, score in self.derivations(self.weights):
            output = str([tree.linearize(d) for d in components])
            best[output] = max(score, best.get(output, -math.inf))
        return sorted(best.values(), reverse=True)

    def answer(self, query):
        found = self.found
        match query:
            case "exists":
                return self.parse.count(self.weights) > 0
            case "count":
                return self.parse.count(self.weights)
            case "log_partition" | "real" | "own_semiring":
                return log(self.total_and_mean()[0])
            case "reweighted":
                return log(self.total_and_mean(other_weights(found))[0])
            case "max" | "viterbi":
                return self.best_scores(1)[0]
            case "kbest":
                return self.best_scores(3)
            case "entropy":
                total, mean = self.total_and_mean()
                return total and math.log(total) - mean
            case "mean_score":
                return self.total_and_mean()[1]
            case "expectation" | "gradient":
                return self.total_and_mean(of_rules=features(found))[1]
            case "variance" if found.logic != "A":
                return self.variance()
            case "arc_marginals" if not found.model_weight:
                return self.parse.total_and_mean(self.weights, weight_of_path)[1]
            case "kl":
                return 0.0
            case "cross_entropy":
                return self.cross_entropy(other_weights(found))
            case "distinct":
                return self.best_of_each_output()[:2]
            case "why_not":
                return math.isfinite(self.best_scores(1)[0])
            case "argmax":
                return score if math.isfinite(score := self.best_scores(1)[0]) else None
            case "topk1" | "topk":
                scores = self.best_scores(1 if query == "topk1" else 3)
                return [score for score in scores if math.isfinite(score)]
        raise Undecided
