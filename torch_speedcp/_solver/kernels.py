"""Kernels, and blocks of their Gram matrices. Every kernel sees points that are already multiplied by √γ."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

KernelFunction = Callable[[Tensor, Tensor], Tensor]

# ‖a‖² + ‖b‖² − 2aᵀb loses about ε‖a‖², so points further out than this take their differences one by one.
_EXPANSION_LIMIT = 64.0
_BLOCK_ENTRIES = 1 << 17
_LOG2_E = math.log2(math.e)


class RadialKernel(ABC):
    """A function of the distance u = √γ‖z − z′‖ that is 1 at u = 0."""

    #: The multiple of u² that ``_profile`` takes, which the matrix product supplies for free.
    _factor: ClassVar[float] = 1.0

    @abstractmethod
    def _profile(self, squared: Tensor) -> Tensor:
        """The kernel's values, in place where possible."""

    @property
    def _smooth(self) -> bool:
        """Whether the profile has a bounded slope in u², so that rounding in u² stays rounding in the kernel."""
        return True

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The (m, n) matrix between the rows of ``a`` (m, k) and ``b`` (n, k)."""
        distance = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        return self._profile(distance.square_().mul_(self._factor))


@dataclass(frozen=True)
class RBF(RadialKernel):
    """exp(−u²)."""

    _factor: ClassVar[float] = -_LOG2_E  # exp2 costs less than half of exp

    def _profile(self, squared: Tensor) -> Tensor:
        return squared.exp2_()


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
    def _smooth(self) -> bool:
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

    ``weight`` multiplies a user's kernel, so that every kernel that the solver sees has a diagonal near 1.
    """

    def __init__(self, kernel: KernelFunction | None, x: Tensor, weight: float = 1.0) -> None:
        self.kernel, self.x, self.weight = kernel, x, weight
        self._expansion = None
        if isinstance(kernel, RadialKernel) and kernel._smooth:
            norms = x.square().sum(1, keepdim=True)
            self._expansion = torch.cat([-2 * x, torch.ones_like(norms), norms], 1).mul_(kernel._factor).T.contiguous()

    def take(self, index: Tensor | slice) -> Gram:
        return Gram(self.kernel, self.x[index], self.weight)

    def rows(self, points: Tensor) -> Tensor:
        """The (m, n) matrix for ``points`` (m, k)."""
        return self._rows(points, *self._expand(points))

    def times(self, points: Tensor, v: Tensor) -> Tensor:
        """``rows(points) @ v`` for ``v`` (n,) or (n, c), in blocks that fit the cache."""
        size = max(8, _BLOCK_ENTRIES // max(1, v.shape[0]))
        if points.shape[0] <= size:
            return self.rows(points) @ v
        product = points.new_zeros(len(points), *v.shape[1:])
        if self.kernel is None or len(v) == 0:
            return product
        expanded, far = self._expand(points)
        for start in range(0, len(points), size):
            block = slice(start, start + size)
            rows = self._rows(
                points[block], None if expanded is None else expanded[block], None if far is None else far[block]
            )
            torch.matmul(rows, v, out=product[block])
        return product

    def diagonal(self, points: Tensor) -> Tensor:
        """k(z, z) for each of ``points``."""
        if self.kernel is None or isinstance(self.kernel, RadialKernel):
            return points.new_full((len(points),), float(self.kernel is not None))
        return torch.cat([Gram(self.kernel, part, self.weight).rows(part).diagonal() for part in points.split(64)])

    def _expand(self, points: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The left factor of the squared distances, and a mask of the points too far out for it (None if none)."""
        if self._expansion is None:
            return None, None
        values = points.numpy()
        expanded, norms = np.empty((len(values), values.shape[1] + 2)), np.einsum("ij,ij->i", values, values)
        expanded[:, :-2], expanded[:, -2], expanded[:, -1] = values, norms, 1
        far = norms > _EXPANSION_LIMIT
        return torch.from_numpy(expanded), torch.from_numpy(far) if far.any() else None

    def _rows(self, points: Tensor, expanded: Tensor | None, far: Tensor | None) -> Tensor:
        kernel = self.kernel
        if kernel is None or points.shape[0] == 0 or self.x.shape[0] == 0:
            return points.new_zeros(len(points), len(self.x))
        if not isinstance(kernel, RadialKernel):
            return self._own_rows(kernel, points)
        if expanded is None or self._expansion is None:
            return kernel(points, self.x)
        rows = kernel._profile(expanded @ self._expansion)
        if far is not None:
            rows[far] = kernel(points[far], self.x)
        return rows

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
        return (z - self.origin) * self.root_gamma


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
