"""Fitting a classifier: a fixed list of priors is tried, and they are mixed by their evidence.

Labels say too little to optimise hyperparameters on. The list runs from a plane to a wholly curved
boundary, and from labels that the inputs decide to labels that are pure chance.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.responses.gates import LEFT_OUT, Classifier, Guide, LatentPrior
from gprisk.models.responses.propagation import Labelled, Sites
from gprisk.numerics.random_stream import RandomStream

BENDS = ((0.02, 0.0), (0.1, -0.3), (0.3, -0.3), (0.3, -1.0), (1.0, 0.0), (1.0, -0.7), (4.0, -1.4))
"""The std of the curved part of f, where that of the plane is 1, and its log length scale."""

BLURS = {0.0: 0.6, 0.08: 0.1, 0.17: 0.1, 0.35: 0.1, 0.8: 0.1}
"""The blurs, on the same scale, with their prior weights."""

CONSTANT = 2.0
"""The prior std of the constant, by which the boundary may lie some stds from the runs' centre."""

CHANCE_ALONE = 0.1
"""The prior weight of labels that do not depend on the inputs."""

FIRST_SWEEPS, MORE_SWEEPS = 7, 30
HOPELESS = 7.0
"""After the first sweeps, a prior whose log weight is this far below the best is dropped."""

MOST_DRAWS, LEAST_WEIGHT = 8, 0.003
MOST_RUNS = 800
"""The cost grows as n³. Of more runs, those are kept that lie nearest to the boundary."""

MOST_LOOKED_AT = 30_000
"""The probability of a label is worked out at no more runs than this."""

PEERS = 64
"""In a larger table, a run is judged by the labels of so many others on each side of it."""


class Setting(NamedTuple):
    """One prior of f. Sizes are stds, and only their ratios matter."""

    weight: float
    bend: float
    log_length: float
    blur: float = 0.0
    plane: float = 1.0
    guide: float = 0.0
    constant: float = CONSTANT
    inputs: tuple[int, ...] | None = None  # those that f depends on, if not all


class Tried(NamedTuple):
    """Priors with their sites, and with the log of their prior weight times their evidence."""

    settings: list[Setting]
    sites: Sites
    log_weights: Tensor


def classify(
    runs: Tensor, rows: Tensor, labels: Tensor, guide: Guide | None = None
) -> tuple[Classifier, float]:
    """Fit the boolean `labels` of `n x D` runs, which stand at `rows` among a study's runs.

    The second result is the deviance: −2 log probability of the labels.
    """
    if len(runs) > MOST_RUNS:
        return _of_many_runs(runs, rows, labels, guide)
    signs = 2 * labels.double() - 1
    return _mixed(_all_tried(runs, signs, guide), runs, rows, signs, guide)


def _all_tried(runs: Tensor, signs: Tensor, guide: Guide | None) -> Tried:
    first = _tried(list(_usual(guide is not None)), runs, signs, guide)
    rounds = [first]
    if few := list(_with_few_inputs(first, runs, guide)):
        rounds.append(_tried(few, runs, signs, guide))
    settings = [setting for each in rounds for setting in each.settings]
    log_weights = torch.cat([each.log_weights for each in rounds])
    sites = Sites(*map(torch.cat, zip(*(each.sites for each in rounds), strict=True)))
    return Tried(settings, sites, log_weights)


def _mixed(
    tried: Tried, runs: Tensor, rows: Tensor, signs: Tensor, guide: Guide | None
) -> tuple[Classifier, float]:
    """Return the mixture of the heaviest priors, and the deviance."""
    settings, sites, log_weights = tried
    kept, weights = _heaviest(log_weights.softmax(0))
    prior = _prior([settings[at] for at in kept.tolist()], runs, guide)
    sites = _labelled(prior, signs).pinned(sites.take(kept), MORE_SWEEPS)
    return Classifier(prior, rows, *sites, weights), -2 * float(log_weights.logsumexp(0))


def _usual(is_guided: bool) -> Iterator[Setting]:
    share = (1 - CHANCE_ALONE) / (1 + is_guided)
    for blur, weight in BLURS.items():
        bends = BENDS if blur == 0 else BENDS[::2]
        yield from (Setting(share * weight / len(bends), *bend, blur) for bend in bends)
    yield Setting(CHANCE_ALONE, 0.02, 0.0, blur=1.0, plane=0.02)
    if is_guided:
        kinds = (0.003, 0.0), (0.03, 0.0), (0.2, 0.0), (0.01, 0.1)
        for (rest, blur), is_at_contour in product(kinds, (False, True)):
            constant = rest if is_at_contour else CONSTANT
            yield Setting(share / 8, rest, -0.3, blur, rest, 1.0, constant)


def _with_few_inputs(tried: Tried, runs: Tensor, guide: Guide | None) -> Iterator[Setting]:
    """Yield the best priors again, on only those inputs whose slopes are largest.

    Their weights are those of a subset picked blindly, which pays for the look at the labels.
    """
    dimension, order = runs.shape[-1], tried.log_weights.argsort(descending=True).tolist()
    best = [at for at in order if tried.settings[at].plane == 1][:3]
    if dimension < 3 or not best:
        return
    prior, (targets, nugget) = _prior([tried.settings[best[0]]], runs, guide), tried.sites
    own = targets[best[:1]], nugget[best[:1]], targets.new_ones(1)
    pull = Classifier(prior, runs[:0], *own).field.kriging.weights[0, 0, 0] @ prior.terms(runs)
    ranked = pull[1:-1].abs().argsort(descending=True).tolist()
    sizes = [size for size in (1, 2, 3, 4, 6, 9, 14) if size <= 0.75 * dimension]
    for size, at in product(sizes, best):
        weight = tried.settings[at].weight / len(sizes) / math.comb(dimension, size)
        yield tried.settings[at]._replace(weight=weight, inputs=tuple(ranked[:size]))


def _tried(settings: list[Setting], runs: Tensor, signs: Tensor, guide: Guide | None) -> Tried:
    labelled = _labelled(_prior(settings, runs, guide), signs)
    log_priors = runs.new_tensor([setting.weight for setting in settings]).log()
    sites = labelled.propagate(labelled.first_sites(), FIRST_SWEEPS)
    early = (log_priors + labelled.log_evidence(sites)).nan_to_num(-math.inf)
    kept = (early >= early.max() - HOPELESS).nonzero()[:, 0]
    labelled = labelled.take(kept)
    sites = labelled.propagate(sites.take(kept), MORE_SWEEPS)
    log_weights = (log_priors[kept] + labelled.log_evidence(sites)).nan_to_num(-math.inf)
    return Tried([settings[at] for at in kept.tolist()], sites, log_weights)


def _prior(settings: list[Setting], runs: Tensor, guide: Guide | None) -> LatentPrior:
    """Return the priors, each scaled so that the curved part of f has the variance 1."""
    every = range(runs.shape[-1])
    lengths, stds = [], []
    for setting in settings:
        used = setting.inputs or every
        length = setting.log_length + math.log(len(used) / len(every)) / 2
        lengths.append([length if at in used else LEFT_OUT for at in every])
        slopes = [setting.plane / len(used) ** 0.5 * (at in used) for at in every]
        stds.append([std / setting.bend for std in (setting.constant, *slopes, setting.guide)])
    blurs = [setting.blur / setting.bend for setting in settings]
    return LatentPrior(
        runs, runs.new_tensor(lengths), runs.new_tensor(stds), runs.new_tensor(blurs), guide
    )


def _labelled(prior: LatentPrior, signs: Tensor) -> Labelled:
    return Labelled(prior.matrix(), prior.blur[:, None], signs)


def _heaviest(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places of the draws that are kept, and their weights."""
    weights, places = weights.topk(min(MOST_DRAWS, len(weights)))
    is_kept = weights > LEAST_WEIGHT
    return places[is_kept], weights[is_kept] / weights[is_kept].sum()


def _of_many_runs(
    runs: Tensor, rows: Tensor, labels: Tensor, guide: Guide | None
) -> tuple[Classifier, float]:
    """Fit the runs whose labels a rough classifier finds most open, and a few others.

    The rough one sees both labels about equally often. The second choice looks at no label, so it
    leaves the rate of a random one as it is.
    """
    random = RandomStream(0, "runs of a classifier", runs.device)
    lots = random.uniform(2, len(runs))
    rarity = torch.where(labels, labels.sum(), (~labels).sum())
    even = (lots[0] * rarity).argsort()[: MOST_RUNS // 2]
    rough = classify(runs[even], rows[even], labels[even], guide)[0]
    if len(runs) > MOST_LOOKED_AT:
        openness = _open_by_peers(rough, runs, labels)
    else:
        chance = rough.chance(runs)
        openness = chance.on * chance.off + 1e-3
    kept = (lots[1] / openness).argsort()[:MOST_RUNS]
    # The priors are ranked on half of those runs, at an eighth of the cost.
    points, signs = runs[kept], 2 * labels[kept].double() - 1
    ranked = _all_tried(points[: len(kept) // 2], signs[: len(kept) // 2], guide)
    best = ranked.log_weights.argsort(descending=True)[:MOST_DRAWS].tolist()
    tried = _tried([ranked.settings[at] for at in best], points, signs, guide)
    classifier, deviance = _mixed(tried, points, rows[kept], signs, guide)
    each = max(len(runs) / MOST_LOOKED_AT, 1)  # the number of runs that one below stands for
    some = random.uniform(len(runs)).argsort()[:MOST_LOOKED_AT].sort().values
    chance = classifier.chance(runs[some])
    foretold = torch.where(labels[some], chance.on, chance.off).masked_fill(
        torch.isin(some, kept), 1
    )
    return classifier, deviance - 2 * each * float(foretold.clamp_min(1e-6).log().sum())


def _open_by_peers(rough: Classifier, runs: Tensor, labels: Tensor) -> Tensor:
    """Return how open each run's label is, by those of the runs that `rough` ranks next to it.

    A rough boundary lies far outside a rare region, but its ranks still find the runs within.
    """
    order = rough.field.take(0, int(rough.weights.argmax())).location(runs)[0, 0].argsort()
    ranked, at = labels[order].double(), torch.arange(len(runs), device=runs.device)
    sums = torch.cat([ranked.new_zeros(1), ranked.cumsum(0)])
    first, end = (at - PEERS).clamp_min(0), (at + PEERS + 1).clamp_max(len(runs))
    rate = (sums[end] - sums[first] - ranked) / (end - first - 1)
    openness = (rate * (1 - rate))[order.argsort()]
    return openness + openness.mean() / 3 + 1e-12  # a quarter or more are drawn from anywhere
