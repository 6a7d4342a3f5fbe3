"""Run a design's replications."""

import inspect
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from npivkit.api import fit
from npivkit.data.progress import track, wanted
from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel import registry
from npivkit.kernel.basis import ScalarBasis
from npivkit.kernel.errors import (
    NpivError,
    require_known_options,
    whole_number,
)
from npivkit.kernel.notes import Note, listening, warn
from npivkit.simulation import designs
from npivkit.simulation.designs import Design
from npivkit.simulation.replication import replicate
from npivkit.simulation.study import Study, tabulate


class FailedFits(Note):
    """Some fits of a simulation failed. Its figures are of the others.

    Read `study.failures`, and report how many there were.
    """

    code, severity = "failed-fits", "caution"


def simulate(
    design: str | Design,
    n: int,
    reps: int,
    *,
    seed: int = 0,
    jobs: int | None = None,
    fixed_dims: Sequence[int] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Fit `reps` samples of `n` rows, and report what the paper's tables do.

    Args:
        seed: Each replication gets its own child of it, so results do not depend on `jobs`.
        jobs: joblib's `n_jobs`. Under `joblib.parallel_config(backend="dask")`, a cluster works.
        fixed_dims: The dimensions to compare with. By default the design's; with another `basis`,
            its smallest candidates on a pilot sample.
        options: Keywords of `fit`, such as `basis`, `solver` and `selection`.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    whole_number("n", n, 1, 10**9)
    whole_number("reps", reps, 1, 10**7)
    whole_number("seed", seed, 0, 2**128)
    if jobs == 0:
        raise NpivError("`jobs` cannot be 0. Give a number of processes, or -1 for every core.")
    base = design if isinstance(design, Design) else designs.design(design)
    plan = _with_options(base, options)
    if fixed_dims is None and "basis" in options and base.fixed_dims:
        fixed_dims = _pilot_dims(plan, n, seed)[: len(base.fixed_dims)]
    if fixed_dims is not None:
        plan = attrs.evolve(plan, fixed_dims=tuple(fixed_dims))

    if effective_n_jobs(jobs) > 1:  # the replications have the cores already
        plan = attrs.evolve(plan, options={"jobs": 1, **plan.options})
    tasks = (delayed(replicate)(plan, n, s) for s in np.random.SeedSequence(seed).spawn(reps))
    try:
        parallel = Parallel(n_jobs=jobs, return_as="generator")
    except ValueError:  # joblib's multiprocessing backend gives its results only at the end
        parallel = Parallel(n_jobs=jobs)
    with one_blas_thread():  # for the whole study, in case its workers are threads
        finished = list(track(parallel(tasks), reps, plan.name, wanted(progress)))
    study = tabulate(plan, n, seed, finished)
    if study.failures:
        first = f"The first: {study.failures[0]['error']}"
        warn(FailedFits(f"{len(study.failures):,} fits failed.", first))
    return study


def _with_options(design: Design, options: dict[str, Any]) -> Design:
    own = {"formula", "data", "rng", "progress", "jobs", "unknown"}
    require_known_options(
        "simulate", options, sorted(inspect.signature(fit).parameters.keys() - own)
    )
    merged = dict(design.options)
    if "basis" in options:
        merged.pop("instrument_basis", None)  # it follows the new basis
    for name, value in options.items():
        if name in registry.BUILDERS and value is not None:
            value = _on_support(registry.BUILDERS[name](value), design.options.get(name))
        merged[name] = value
    return attrs.evolve(design, options=merged)


def _on_support(basis: Any, original: Any) -> Any:
    """A design's grid may reach past the sample's range, so a new basis takes over its support."""
    if isinstance(basis, ScalarBasis) and isinstance(original, ScalarBasis) and not basis.support:
        return attrs.evolve(basis, support=original.support)
    return basis


def _pilot_dims(design: Design, n: int, seed: int) -> list[int]:
    rng = np.random.default_rng(seed)
    with listening(quietly=True):
        try:
            pilot = fit(design.formula, design.sample(n, rng), **{**design.options, "rng": rng})
        except NpivError:
            return []  # the replications will report it
    return pilot.selection.candidates if pilot.selection else []
