"""Random degenerate problems against independent solvers:  python -m benchmarks.campaign [--problems 20000]"""

import argparse
import multiprocessing
import sys
from functools import partial

import numpy as np
import torch

from tests.problems import N_TEST, TOLERANCE, random_problem
from tests.solver.routes import ROUTES


def errors(seed: int, max_rows: int) -> list[float]:
    """One for each test point: infinite if the package raised, and NaN if no referee converged.

    The seeds take the solver's routes in turn.
    """
    torch.set_num_threads(1)
    problem, found = random_problem(seed, max_rows=max_rows), []
    route = list(ROUTES.values())[seed % len(ROUTES)]
    problem.label += f", {route.__name__}"
    try:
        cutoffs, gram = route(problem)
    except Exception as error:
        print(f"{problem.label}: {error!r}", flush=True)
        return [np.inf] * N_TEST
    for test, cutoff in enumerate(cutoffs):
        try:
            found.append(problem.refereed_error(cutoff, test, gram=gram))
        except ArithmeticError:
            found.append(np.nan)
        if not found[-1] <= TOLERANCE:
            print(f"{problem.label}: test point {test} has error {found[-1]:.1e}", flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--max-rows", type=int, default=120)
    parser.add_argument("--processes", type=int, default=1)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        found = np.array(pool.map(partial(errors, max_rows=arguments.max_rows), seeds, chunksize=20))
    wrong = int((found > TOLERANCE).sum())
    print(
        f"{len(found):,} problems, {found.size:,} cutoffs: {wrong} past {TOLERANCE:g} of the scores' spread, "
        f"{np.isnan(found).sum()} that no referee could judge; the largest error is {np.nanmax(found):.1e}"
    )
    sys.exit(wrong > 0)
