"""Time and error beside other packages, at n = 500 on one thread:  python -m benchmarks.peers"""

import warnings

import numpy as np
import torch
from conditionalconformal import CondConf
from mapie.conditional_conformal_prediction import ConditionalSplitConformalRegressor
from sklearn.dummy import DummyRegressor
from threadpoolctl import threadpool_limits

from benchmarks.common import ALPHA, GAMMA, LAM, draws, exact_cutoffs, heteroscedastic, seconds
from tests import oracle
from torch_speedcp import SpeedCP

N, BATCH, N_CHECKED, N_SINGLE = 500, 2048, 8, 200


def row(name: str, time: float, error: float, peer_time: float | None = None) -> None:
    speed = "" if peer_time is None else f"{peer_time / time:12,.0f} times faster"
    print(f"  {name:44}{time * 1e6:14,.1f} µs a point   error {error:.0e}{speed}")


def with_a_kernel() -> None:
    (z, scores), (points, _), u = heteroscedastic(N), heteroscedastic(BATCH, seed=1), draws(BATCH)
    exact = exact_cutoffs(z, scores, points[:N_CHECKED], u[:N_CHECKED])
    settings = {"kernel": "rbf", "gamma": GAMMA, "lambda": LAM / (N + 1)}
    peer = CondConf(lambda x, y: y, lambda x: np.ones((len(x), 1)), infinite_params=settings)
    peer.setup_problem(z.numpy(), scores.numpy())
    theirs = []

    def ask_the_peer() -> None:
        point, dual = points[len(theirs), None].numpy(), float(u[len(theirs)])
        answer = peer.predict(1 - ALPHA, point, lambda cutoff, x: cutoff, exact=False, randomize=True, threshold=dual)
        theirs.append(np.asarray(answer).item())

    model = SpeedCP(gamma=GAMMA, lam=LAM).fit(z, scores)
    error = np.abs(model.cutoff(points, u=u)[:N_CHECKED].numpy() - exact).max()
    peer_time, batch, single = seconds(
        ask_the_peer,
        lambda: model.cutoff(points, u=u),
        lambda: [model.cutoff(points[i : i + 1], u=u[i : i + 1]) for i in range(N_SINGLE)],
        repeats=N_CHECKED,
    )
    print("RBF kernel, randomised")
    row("conditionalconformal", peer_time, np.abs(theirs - exact).max())
    # Its last step leaves 1/λ off the kernel term, which does no harm in units of the scores that make λ = 1.
    peer = CondConf(lambda x, y: y, lambda x: np.ones((len(x), 1)), infinite_params={**settings, "lambda": 1 / (N + 1)})
    peer.setup_problem(z.numpy(), LAM * scores.numpy())
    theirs.clear()
    (rescaled_time,) = seconds(ask_the_peer, repeats=N_CHECKED)
    row("conditionalconformal, rescaled to λ = 1", rescaled_time, np.abs(np.divide(theirs, LAM) - exact).max())
    row("SpeedCP, in a batch", batch / BATCH, error, peer_time)
    row("SpeedCP, one point per call", single / N_SINGLE, error, peer_time)


def without_a_kernel() -> None:
    (z, scores), (points, _) = heteroscedastic(N), heteroscedastic(BATCH, seed=1)
    z, points = torch.cat([z, heteroscedastic(N, seed=3)[0]], 1), torch.cat([points, heteroscedastic(BATCH, 4)[0]], 1)
    exact = exact_cutoffs(z, scores, points[:N_CHECKED], z.new_full((N_CHECKED,), 1 - ALPHA), linear=True)
    zero = DummyRegressor(strategy="constant", constant=0.0).fit(z.numpy(), scores.numpy())
    peer = ConditionalSplitConformalRegressor(
        lambda x: np.column_stack([np.ones(len(x)), x]), estimator=zero, confidence_level=1 - ALPHA
    ).conformalize(z.numpy(), scores.numpy())
    model = SpeedCP(kernel=None, randomize=False).fit(z, scores, features=z)

    def ask_the_peer() -> np.ndarray:
        return peer.predict_interval(points[:N_SINGLE].numpy())[1][:, 1, 0]

    theirs, ours = ask_the_peer(), model.cutoff(points, features=points).numpy()
    peer_time, batch = seconds(ask_the_peer, lambda: model.cutoff(points, features=points))
    print("No kernel, an intercept and 6 features, not randomised")
    row("MAPIE", peer_time / N_SINGLE, np.abs(theirs[:N_CHECKED] - exact).max())
    row("SpeedCP, in a batch", batch / BATCH, np.abs(ours[:N_CHECKED] - exact).max(), peer_time / N_SINGLE)
    differences = np.abs(theirs - ours[:N_SINGLE])
    print(f"  they differ by at most {differences.max():.0e} on {N_SINGLE} points")
    for index in np.flatnonzero(differences > 1e-9):
        right = exact_cutoffs(z, scores, points[index, None], z.new_full((1,), 1 - ALPHA), linear=True)[0]
        print(f"  point {index}: MAPIE is off by {theirs[index] - right:.0e}, SpeedCP by {ours[index] - right:.0e}")


def tuning() -> None:
    z, scores = heteroscedastic(N)
    gram = oracle.rbf(z.numpy(), z.numpy(), GAMMA) / LAM
    solve, ours = seconds(
        lambda: oracle.dual(gram, np.ones((N, 1)), scores.numpy(), np.zeros(1), ALPHA),
        lambda: SpeedCP(tune_fraction=0).fit(z, scores),
    )
    print(f"Tuning and the fit take {ours:.3f} s: {ours / solve:.2f} solves of one fit by Clarabel ({solve:.3f} s)")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # the peers' solvers warn on every point
    with threadpool_limits(1):
        with_a_kernel()
        without_a_kernel()
        tuning()
