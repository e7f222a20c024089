"""Kernels, and blocks of their Gram matrices. Every kernel sees points that are already multiplied by √γ."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.arrays import NO_INDICES, Floats, Indices, dots, exp2_in_place, product

KernelFunction = Callable[[Tensor, Tensor], Tensor]
#: Takes m lifted points to Σᵢ vᵢk(·, xᵢ) at each, and to some columns of the kernel rows on the way: (m, ·).
Function = Callable[[Floats], tuple[Floats, Floats]]

# ‖a‖² + ‖b‖² − 2aᵀb loses about ε‖a‖², so points further out than this take their differences one by one.
_EXPANSION_LIMIT = 64.0
_BLOCK_ENTRIES = 1 << 17
_LOG2_E = math.log2(math.e)


class RadialKernel(ABC):
    """A function of the distance u = √γ‖z − z′‖ that is 1 at u = 0."""

    #: The multiple of u² that ``_profile`` takes, which the matrix product supplies for free.
    distance_factor: ClassVar[float] = 1.0

    @abstractmethod
    def _profile(self, squared: Tensor) -> Tensor:
        """The kernel's values, in place where possible."""

    def profile_of_array(self, squared: Floats) -> Floats:
        return self._profile(torch.from_numpy(squared)).numpy()

    @property
    def is_smooth(self) -> bool:
        """Whether the profile has a bounded slope in u², so that rounding in u² stays rounding in the kernel."""
        return True

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (m, n) matrix between the rows of ``a`` (m, k) and ``b`` (n, k)."""
        distance = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        return self._profile(distance.square_().mul_(self.distance_factor))


@dataclass(frozen=True)
class RBF(RadialKernel):
    """exp(−u²)."""

    distance_factor: ClassVar[float] = -_LOG2_E  # exp2 costs less than half of exp

    def _profile(self, squared: Tensor) -> Tensor:
        return squared.exp2_()

    def profile_of_array(self, squared: Floats) -> Floats:
        return exp2_in_place(squared)


@dataclass(frozen=True)
class InverseMultiquadric(RadialKernel):
    """(1 + u²)^(−β)."""

    beta: float = 0.5

    def __post_init__(self) -> None:
        _require_positive(self, "beta")

    def _profile(self, squared: Tensor) -> Tensor:
        return squared.add_(1).pow_(-self.beta)


@dataclass(frozen=True)
class Matern(RadialKernel):
    """2^(1−ν)/Γ(ν) · x^ν K_ν(x) with x = √(2ν)·u. Any ν but 1/2, 3/2 and 5/2 needs SciPy."""

    nu: float = 1.5

    def __post_init__(self) -> None:
        _require_positive(self, "nu")

    @property
    def is_smooth(self) -> bool:
        return self.nu >= 1.5

    def _profile(self, squared: Tensor) -> Tensor:
        # Past the upper limit the kernel has long underflowed, and its polynomial would overflow.
        x = squared.mul_(2 * self.nu).clamp_(0, 1e16).sqrt_()
        if self.nu == 0.5:
            return x.neg_().exp_()
        if self.nu == 1.5:
            return (1 + x) * x.neg().exp_()
        if self.nu == 2.5:
            return (1 + x + x * x / 3) * x.neg().exp_()
        # Upwards from an order in (0, 1] every term is positive and at most 1, where K_ν itself would overflow.
        order = self.nu - math.ceil(self.nu) + 1
        previous, current = None, _bessel_matern(order, x)
        for _ in range(math.ceil(self.nu) - 1):
            if previous is None:
                following = _bessel_matern(order + 1, x)
            else:
                following = current + x * x * previous / (4 * order * (order - 1))
            previous, current, order = current, following, order + 1
        return current


def _bessel_matern(order: float, x: Tensor) -> Tensor:
    try:
        from scipy.special import kv
    except ImportError as error:
        raise ImportError(
            "a Matérn kernel with nu other than 0.5, 1.5 or 2.5 needs SciPy: install the `matern` extra, "
            "or run `pip install scipy`"
        ) from error
    values = 2 ** (1 - order) / math.gamma(order) * x.pow(order) * torch.from_numpy(kv(order, x.numpy()))
    return values.where(x > 1e-150, 1.0)


def _require_positive(kernel: RadialKernel, name: str) -> None:
    value = getattr(kernel, name)
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    object.__setattr__(kernel, name, float(value))


_BY_NAME: dict[str, type[RadialKernel]] = {"rbf": RBF, "matern": Matern, "imq": InverseMultiquadric}


def as_kernel(value: Any) -> KernelFunction | None:
    if isinstance(value, str) and value in _BY_NAME:
        return _BY_NAME[value]()
    if value is None or (callable(value) and not isinstance(value, type)):
        return value
    raise ValueError(f"kernel must be one of {sorted(_BY_NAME)}, a function kernel(a, b), or None, not {value!r}")


def kernel_state(kernel: KernelFunction | None) -> dict[str, Any] | None:
    for name, kind in _BY_NAME.items():
        if type(kernel) is kind:
            return {"name": name, **asdict(kernel)}  # type: ignore[call-overload]
    return None if kernel is None else {"name": "own"}


def kernel_from_state(state: dict[str, Any] | None, own: KernelFunction | None) -> KernelFunction | None:
    if state is None:
        return None
    settings = dict(state)
    name = settings.pop("name")
    if name != "own":
        return _BY_NAME[name](**settings)
    if own is None:
        raise ValueError("this calibration used your own kernel, and code is never stored; pass it again as kernel=")
    return own


class Gram:
    """The kernel between any points and the fixed points ``x`` (n, k). ``kernel=None`` is the zero kernel.

    ``weight`` multiplies a user's kernel, so that every kernel that the solver sees has a diagonal near 1. Points that
    meet several sets of fixed points are *lifted* once, to the form from which one product gives their kernel.
    """

    def __init__(self, kernel: KernelFunction | None, x: Tensor, weight: float = 1.0) -> None:
        self.kernel, self.x, self.weight = kernel, x, weight

    def take(self, index: Tensor | slice) -> Gram:
        return Gram(self.kernel, self.x[index], self.weight)

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for two of these only if their matrices are."""
        kernel = self.kernel if isinstance(self.kernel, RadialKernel) else id(self.kernel)
        return kernel, self.weight, self.x.shape, self.x.numpy().tobytes()

    def lift(self, points: Floats) -> Floats:
        """(m, k) to (m, ·). For a smooth radial kernel that is (x, ‖x‖², 1)."""
        if self._radial is None:
            return points
        if len(points) == 1:
            return np.array([[*points[0].tolist(), points[0].dot(points[0]), 1.0]])
        lifted = np.empty((len(points), points.shape[1] + 2))
        lifted[:, :-2], lifted[:, -2], lifted[:, -1] = points, dots(points, points), 1
        return lifted

    @cached_property
    def lifted(self) -> Floats:
        return self.lift(self.x.numpy())

    def block(self, lifted: Floats) -> Floats:
        """The (m, n) matrix for ``lifted`` points."""
        kernel = self._radial
        if kernel is None:
            return self._plain_rows(torch.from_numpy(lifted)).numpy()
        rows = kernel.profile_of_array(product(lifted, self._expansion))
        if len(lifted) and lifted.item(lifted[:, -2].argmax(), -2) > _EXPANSION_LIMIT:
            far = lifted[:, -2] > _EXPANSION_LIMIT
            rows[far] = self._plain_rows(torch.from_numpy(lifted[far, :-2]))
        return rows

    def own(self, lifted: Floats) -> Floats | float:
        """k(z, z) for each of the ``lifted`` points."""
        if self._radial or self.kernel is None or isinstance(self.kernel, RadialKernel):
            return float(self.kernel is not None)
        parts = torch.from_numpy(lifted).split(64)
        return torch.cat([Gram(self.kernel, part, self.weight).rows(part).diagonal() for part in parts]).numpy()

    def weights(self, v: Tensor) -> Tensor:
        """Σᵢ vᵢk(·, xᵢ) in the form that ``function`` and ``values`` take, for ``v`` (n,) or (n, c)."""
        return v

    def function(self, v: Tensor, columns: Indices = NO_INDICES) -> Function:
        """For the ``weights`` v, and the fixed points at ``columns``."""
        for_a_thread, weights = max(8, _BLOCK_ENTRIES // max(1, len(v))), (v if v.ndim == 2 else v[:, None]).numpy()
        shape = tuple(v.shape[1:])

        def values(lifted: Floats) -> tuple[Floats, Floats]:
            if self.kernel is None:
                return np.zeros((len(lifted), *shape)), np.zeros((len(lifted), len(columns)))
            size = for_a_thread * torch.get_num_threads()
            if len(lifted) <= size:
                rows = self.block(lifted)
                return product(rows, weights).reshape(len(rows), *shape), rows.take(columns, 1)
            # Blocks that fit the threads' caches.
            result, kept = np.empty((len(lifted), *shape)), np.empty((len(lifted), len(columns)))
            for start in range(0, len(lifted), size):
                result[start : start + size], kept[start : start + size] = values(lifted[start : start + size])
            return result, kept

        return values

    def rows(self, points: Tensor) -> Tensor:
        """The (m, n) matrix for ``points`` (m, k)."""
        return torch.from_numpy(self.block(self.lift(points.numpy())))

    def times(self, points: Tensor, v: Tensor) -> Tensor:
        """``rows(points) @ v``."""
        return self.values(points, self.weights(v))

    def values(self, points: Tensor, weights: Tensor) -> Tensor:
        return torch.from_numpy(self.function(weights)(self.lift(points.numpy()))[0])

    def diagonal(self, points: Tensor) -> Tensor:
        """k(z, z) for each of ``points``."""
        return torch.from_numpy(np.zeros(len(points)) + self.own(self.lift(points.numpy())))

    @cached_property
    def _radial(self) -> RadialKernel | None:
        """The kernel, if its squared distances may come from a matrix product."""
        return self.kernel if isinstance(self.kernel, RadialKernel) and self.kernel.is_smooth else None

    @cached_property
    def _expansion(self) -> Floats:
        assert self._radial is not None
        x, expansion = self.x.numpy(), np.empty((self.x.shape[1] + 2, len(self.x)))
        expansion[:-2], expansion[-2], expansion[-1] = -2 * x.T, 1, np.einsum("ij,ij->i", x, x)
        return np.multiply(expansion, self._radial.distance_factor, out=expansion)

    def _plain_rows(self, points: Tensor) -> Tensor:
        if self.kernel is None or len(points) == 0 or len(self.x) == 0:
            return points.new_zeros(len(points), len(self.x))
        if isinstance(self.kernel, RadialKernel):
            return self.kernel(points, self.x)
        return self._own_rows(self.kernel, points)

    def _own_rows(self, kernel: KernelFunction, points: Tensor) -> Tensor:
        rows = torch.as_tensor(kernel(points, self.x), device="cpu").detach()
        if rows.shape != (len(points), len(self.x)) or rows.dtype != torch.float64 or not rows.isfinite().all():
            raise ValueError(
                f"kernel(a, b) must return a finite float64 matrix of shape {(len(points), len(self.x))}, "
                f"but gave {rows.dtype} of shape {tuple(rows.shape)} with {int((~rows.isfinite()).sum())} bad entries"
            )
        return rows * self.weight


@dataclass(frozen=True)
class Chart:
    """Takes embeddings to the points that a kernel sees: scaled by √γ, and centred if only distances matter."""

    origin: Tensor
    root_gamma: float

    def __call__(self, z: Tensor) -> Tensor:
        return torch.from_numpy(self.of_array(z.numpy()))

    def of_array(self, z: Floats) -> Floats:
        return (z - self._origin) * self.root_gamma

    @cached_property
    def _origin(self) -> Floats:
        return self.origin.numpy()


def gram_of(kernel: KernelFunction | None, z: Tensor, gamma: float) -> tuple[Gram, Chart]:
    """The Gram matrix of ``z`` (n, k) at bandwidth γ. A user's kernel is first checked on a sample."""
    radial = isinstance(kernel, RadialKernel)
    chart = Chart(z.median(0).values if radial else z.new_zeros(z.shape[1]), math.sqrt(gamma))
    gram = Gram(kernel, chart(z))
    if kernel is None or radial:
        return gram, chart
    sample = gram.take(slice(None, None, len(z) // 256 + 1))
    matrix = sample.rows(sample.x)
    size = float(matrix.abs().max())
    if (matrix - matrix.T).abs().max() > 1e-12 * size or torch.linalg.eigvalsh(matrix)[0] < -1e-10 * size:
        raise ValueError("kernel is not symmetric and positive semi-definite on z; pass a kernel that is")
    return Gram(kernel, gram.x, 1 / size if size else 1.0), chart
