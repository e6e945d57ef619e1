"""Simulated evaluations of a classifier that learns, on sites that differ in size and labels."""

import numpy as np

from fedrobust.reporting.evaluations import FAR, finding, watch
from fedrobust.reporting.report import Evaluation


def evaluations(seed, skew, fault=None, rounds=8):
    """A federation drawn at random. Each site keeps its validation set. Site 0 has the `fault`.

    `skew` is the Dirichlet concentration of each site's labels, or None for equal labels.
    """
    rng = np.random.default_rng(seed)
    sites, classes = rng.choice([4, 5, 6, 8, 10, 20]), rng.choice([2, 10])
    sizes = rng.choice([10, 30, 100, 300]) * rng.lognormal(0, rng.choice([0, 0.8]), sites)
    sizes = np.clip(sizes, 3, 1500).astype(int)
    mixes = rng.dirichlet(np.full(classes, skew or 1e6), sites)
    labels = np.concatenate(
        [rng.choice(classes, n, p=p) for n, p in zip(sizes, mixes, strict=True)]
    )
    site, rows = np.repeat(np.arange(sites), sizes), np.arange(len(labels))
    # Some classes are harder than others, and the model favours those that are common.
    margins = rng.uniform(1.5, 4) * rng.lognormal(0, 0.25, classes)
    prior = np.log(np.bincount(labels, minlength=classes) + 1.0)
    difficulty, is_summed = rng.standard_normal((len(labels), classes)), rng.random() < 0.2
    told = labels.copy()
    if fault == "scrambled":
        told[site == 0] = rng.integers(classes, size=sizes[0])
    for number, skill in enumerate(np.linspace(0.3, 1, rounds), start=1):
        evidence = difficulty + 0.2 * rng.standard_normal(difficulty.shape)
        evidence[rows, labels] += skill * margins[labels]
        logits = skill * margins.mean() * evidence + prior
        losses = np.logaddexp.reduce(logits, axis=1) - logits[rows, told]
        loss = np.bincount(site, losses) / (32 if is_summed else sizes)
        accuracy = np.bincount(site, logits.argmax(axis=1) == told) / sizes
        accuracy[0] *= 100 if fault == "percent" else 1
        metrics = {"loss": dict(enumerate(loss)), "accuracy": dict(enumerate(accuracy))}
        yield Evaluation(number, node_metrics=metrics, examples=dict(enumerate(sizes.tolist())))


def found_in(rounds):
    """Each site's finding at the end."""
    records = {}
    for evaluation in rounds:
        watch(records, evaluation)
    return [finding(each) for each in records.values()]


def share_named(seeds, skew):
    """Of healthy sites."""
    return np.mean([bool(each) for seed in seeds for each in found_in(evaluations(seed, skew))])


def share_found(seeds, skew, fault, least_examples=0):
    """Of faulty sites."""
    runs = (list(evaluations(seed, skew, fault)) for seed in seeds)
    return np.mean([found_in(r)[0] == FAR for r in runs if r[0].examples[0] >= least_examples])


if __name__ == "__main__":  # prints the figures in docs/reports.md
    print("skew healthy scrambled scrambled-from-100 percent")
    for skew in (None, 1.0, 0.3, 0.1):
        faults = [("scrambled", 0), ("scrambled", 100), ("percent", 0)]
        found = [share_found(range(500), skew, *fault) for fault in faults]
        print(skew, *(f"{share:.1%}" for share in (share_named(range(500), skew), *found)))
