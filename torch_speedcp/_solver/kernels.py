"""The built-in kernels, and the matrices of a kernel's values that the solver works with.

Every kernel is called on points that have already been multiplied by √γ, so no kernel has a bandwidth of its own.
"""

# A kernel is public, so what only ``Gram`` needs of it has private names.
# ruff: noqa: SLF001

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

from torch_speedcp._solver.arrays import (
    ENTRIES_WITHOUT_THREADS,
    NO_INDICES,
    Floats,
    Indices,
    dots,
    even_slices,
    exp2_in_place,
    product,
)

KernelFunction = Callable[[Tensor, Tensor], Tensor]
#: Takes m lifted points to the value of Σᵢ vᵢk(·, xᵢ) at each, and to some chosen columns of their kernel rows.
KernelSum = Callable[[Floats], tuple[Floats, Floats]]

# ‖a‖² + ‖b‖² − 2aᵀb has an error of about ε‖a‖², so a point of larger squared norm takes its differences one by one.
_EXPANSION_LIMIT = 64.0
# Up to this many such points are done by NumPy, which starts no threads.
_FEW_FAR_POINTS = 4
# Kernel rows of more entries than this in all take some tens of milliseconds, and are shared among torch's threads.
_ENTRIES_FOR_THREADS = 1 << 22
_LEAST_BLOCK_ROWS = 8
_LOG2_E = math.log2(math.e)


class RadialKernel(ABC):
    """A kernel that depends only on the scaled distance u = √γ‖z − z′‖, and is 1 at u = 0."""

    # ``_profile`` takes u² times this factor, which a matrix product supplies for free.
    _distance_factor: ClassVar[float] = 1.0

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """Evaluate the kernel between all pairs of rows, at γ = 1. For another γ, multiply the points by √γ.

        Args:
            a: points of shape (m, k).
            b: points of shape (n, k).

        Returns:
            The kernel's values, (m, n).

        Example:
            >>> import torch
            >>> from torch_speedcp.kernels import RBF
            >>> RBF()(torch.zeros(2, 3), torch.ones(5, 3)).shape
            torch.Size([2, 5])
        """
        distance = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        return self._profile(distance.square_().mul_(self._distance_factor))

    @abstractmethod
    def _profile(self, squared: Tensor) -> Tensor:
        """Return the kernel's values for u² times the distance factor. This may overwrite its argument."""

    def _profile_of_array(self, squared: Floats) -> Floats:
        return self._profile(torch.from_numpy(squared)).numpy()

    @property
    def _is_smooth(self) -> bool:
        """Whether the profile has a bounded slope in u², so that rounding in u² stays rounding in the kernel."""
        return True


@dataclass(frozen=True)
class RBF(RadialKernel):
    """The Gaussian kernel exp(−u²), where u = √γ‖z − z′‖. It is the default, and ``kernel="rbf"`` stands for it.

    Example:
        >>> import torch
        >>> from torch_speedcp.kernels import RBF
        >>> RBF()(torch.tensor([[0.0]]), torch.tensor([[0.0], [1.0], [2.0]]))
        tensor([[1.0000, 0.3679, 0.0183]])
    """

    _distance_factor: ClassVar[float] = -_LOG2_E  # since exp2 is quicker than exp

    def _profile(self, squared: Tensor) -> Tensor:
        return squared.exp2_()

    def _profile_of_array(self, squared: Floats) -> Floats:
        return exp2_in_place(squared)


@dataclass(frozen=True)
class InverseMultiquadric(RadialKernel):
    """The kernel (1 + u²)^(−β), where u = √γ‖z − z′‖. It falls more slowly with distance than the Gaussian kernel.

    ``kernel="imq"`` stands for the default.

    Args:
        beta: the exponent β, a positive number. The larger it is, the faster the kernel falls.

    Example:
        >>> import torch
        >>> from torch_speedcp.kernels import InverseMultiquadric
        >>> InverseMultiquadric(beta=1)(torch.tensor([[0.0]]), torch.tensor([[0.0], [1.0], [2.0]]))
        tensor([[1.0000, 0.5000, 0.2000]])
    """

    beta: float = 0.5

    def __post_init__(self) -> None:
        _require_positive(self, "beta")

    def _profile(self, squared: Tensor) -> Tensor:
        return squared.add_(1).pow_(-self.beta)


@dataclass(frozen=True)
class Matern(RadialKernel):
    """The Matérn kernel 2^(1−ν)/Γ(ν) · x^ν K_ν(x), where x = √(2νγ)‖z − z′‖ and K_ν is a modified Bessel function.

    It fits rougher functions than the Gaussian kernel does. ``kernel="matern"`` stands for the default.

    Args:
        nu: the smoothness ν, a positive number. Any value but 0.5, 1.5 and 2.5 needs SciPy.

    Example:
        >>> import torch
        >>> from torch_speedcp.kernels import Matern
        >>> Matern(nu=0.5)(torch.tensor([[0.0]]), torch.tensor([[0.0], [1.0], [2.0]]))
        tensor([[1.0000, 0.3679, 0.1353]])
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        _require_positive(self, "nu")

    @property
    def _is_smooth(self) -> bool:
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
        return _matern_by_recurrence(self.nu, x)


def _matern_by_recurrence(nu: float, x: Tensor) -> Tensor:
    """Climb from an order in (0, 1] to ``nu``. Every term is then at most 1, where K_ν itself would overflow."""
    n_climbs = math.ceil(nu) - 1
    order = nu - n_climbs
    lower = _matern_by_bessel(order, x)
    if n_climbs == 0:
        return lower
    order += 1
    current = _matern_by_bessel(order, x)
    for _ in range(n_climbs - 1):
        higher = current + x * x * lower / (4 * order * (order - 1))
        lower = current
        current = higher
        order += 1
    return current


def _matern_by_bessel(order: float, x: Tensor) -> Tensor:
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
    """Check the field ``name`` of a frozen kernel, and store it as a float."""
    value = getattr(kernel, name)
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    object.__setattr__(kernel, name, float(value))


_BY_NAME: dict[str, type[RadialKernel]] = {"rbf": RBF, "matern": Matern, "imq": InverseMultiquadric}
# What a stored state has in place of a name, for a kernel that the user wrote.
_USER_KERNEL = "own"


def as_kernel(value: object) -> KernelFunction | None:
    """Check the argument ``kernel``, and turn a name into its kernel."""
    if isinstance(value, str) and value in _BY_NAME:
        return _BY_NAME[value]()
    if value is None or (callable(value) and not isinstance(value, type)):
        return value
    raise ValueError(f"kernel must be one of {sorted(_BY_NAME)}, a function kernel(a, b), or None, not {value!r}")


def kernel_state(kernel: KernelFunction | None) -> dict[str, Any] | None:
    """Describe a kernel by plain values. Of a user's kernel, the state says only that there was one."""
    if kernel is None:
        return None
    for name, kernel_class in _BY_NAME.items():
        if type(kernel) is kernel_class:
            return {"name": name, **asdict(kernel)}  # type: ignore[call-overload]
    return {"name": _USER_KERNEL}


def kernel_from_state(state: dict[str, Any] | None, user_kernel: KernelFunction | None) -> KernelFunction | None:
    """Rebuild the kernel that ``kernel_state`` described. A user's kernel must be passed again."""
    if state is None:
        return None
    settings = dict(state)
    name = settings.pop("name")
    if name != _USER_KERNEL:
        return _BY_NAME[name](**settings)
    if user_kernel is None:
        raise ValueError("this calibration used your own kernel, and code is never stored; pass it again as kernel=")
    return user_kernel


class Gram:
    """The kernel between any points and some fixed points.

    Points that meet several sets of fixed points are first *lifted* to a form from which one matrix product gives
    their kernel rows. The methods on arrays take lifted points, and those on tensors take plain ones.

    Args:
        kernel: the kernel, or None for one that is zero everywhere.
        x: the fixed points, (n, k).
        weight: a factor on a user's kernel, so that every kernel that the solver sees has a diagonal near 1.
    """

    def __init__(self, kernel: KernelFunction | None, x: Tensor, weight: float = 1.0) -> None:
        self.kernel = kernel
        self.x = x
        self.weight = weight

    def take(self, index: Tensor | slice) -> Gram:
        """Return the same kernel on some of the fixed points."""
        return Gram(self.kernel, self.x[index], self.weight)

    @property
    def key(self) -> tuple[object, ...]:
        """A hashable value that two of these share only if their matrices are equal."""
        kernel = self.kernel if isinstance(self.kernel, RadialKernel) else id(self.kernel)
        return kernel, self.weight, self.x.shape, self.x.numpy().tobytes()

    def lift(self, points: Floats) -> Floats:
        """Lift ``points`` (m, k). For a smooth radial kernel a point x becomes (x, ‖x‖², 1), and otherwise it stays."""
        if self._smooth_kernel is None:
            return points
        if len(points) == 1:
            point = points[0]
            return np.array([[*point.tolist(), point.dot(point), 1.0]])
        lifted = np.empty((len(points), points.shape[1] + 2))
        lifted[:, :-2] = points
        lifted[:, -2] = dots(points, points)
        lifted[:, -1] = 1
        return lifted

    @cached_property
    def lifted(self) -> Floats:
        """The fixed points, lifted."""
        return self.lift(self.x.numpy())

    def block(self, lifted: Floats) -> Floats:
        """Return the kernel rows (m, n) of m lifted points."""
        kernel = self._smooth_kernel
        if kernel is None:
            return self._rows_by_calling(torch.from_numpy(lifted)).numpy()
        rows = kernel._profile_of_array(product(lifted, self._expansion))
        squared_norms = lifted[:, -2]
        if len(lifted) and squared_norms.item(squared_norms.argmax()) > _EXPANSION_LIMIT:
            is_far = squared_norms > _EXPANSION_LIMIT
            rows[is_far] = self._rows_of_far_points(kernel, lifted[is_far, :-2])
        return rows

    def self_kernel(self, lifted: Floats) -> Floats | float:
        """Return k(z, z) for each of m lifted points, as (m,), or as one number if it is the same for all."""
        if self.kernel is None:
            return 0.0
        if self._smooth_kernel is not None or isinstance(self.kernel, RadialKernel):
            return 1.0
        blocks = torch.from_numpy(lifted).split(64)
        return torch.cat([Gram(self.kernel, block, self.weight).rows(block).diagonal() for block in blocks]).numpy()

    def weights(self, v: Tensor) -> Tensor:
        """Return Σᵢ vᵢk(·, xᵢ) in the form that ``kernel_sum`` and ``values`` take, for ``v`` (n,) or (n, c)."""
        return v

    def kernel_sum(self, weights: Tensor, columns: Indices = NO_INDICES) -> KernelSum:
        """Return the function Σᵢ vᵢk(·, xᵢ) that ``weights`` describe.

        Beside its values, (m,) or (m, c), it returns the kernel at the fixed points ``columns``, (m, len(columns)).
        """
        value_shape = tuple(weights.shape[1:])
        weight_matrix = (weights if weights.ndim == 2 else weights[:, None]).numpy()
        n_fixed = len(weights)
        block_rows = max(_LEAST_BLOCK_ROWS, ENTRIES_WITHOUT_THREADS // max(1, n_fixed))

        def of_a_block(lifted: Floats) -> tuple[Floats, Floats]:
            rows = self.block(lifted)
            return product(rows, weight_matrix).reshape(len(rows), *value_shape), rows.take(columns, 1)

        def of_any_points(lifted: Floats) -> tuple[Floats, Floats]:
            n_points = len(lifted)
            if self.kernel is not None and n_points <= block_rows:
                return of_a_block(lifted)
            values = np.zeros((n_points, *value_shape))
            kept_columns = np.zeros((n_points, len(columns)))
            if self.kernel is not None:
                for rows in even_slices(n_points, block_rows * _blocks_at_once(n_points * n_fixed)):
                    values[rows], kept_columns[rows] = of_a_block(lifted[rows])
            return values, kept_columns

        return of_any_points

    def rows(self, points: Tensor) -> Tensor:
        """Return the kernel rows (m, n) of ``points`` (m, k)."""
        return torch.from_numpy(self.block(self.lift(points.numpy())))

    def times(self, points: Tensor, v: Tensor) -> Tensor:
        """Return ``rows(points) @ v``, without holding all of those rows."""
        return self.values(points, self.weights(v))

    def values(self, points: Tensor, weights: Tensor) -> Tensor:
        """Evaluate the function that ``weights`` describe at ``points`` (m, k)."""
        values, _ = self.kernel_sum(weights)(self.lift(points.numpy()))
        return torch.from_numpy(values)

    def diagonal(self, points: Tensor) -> Tensor:
        """Return k(z, z) for each of ``points``, (m,)."""
        return torch.from_numpy(np.zeros(len(points)) + self.self_kernel(self.lift(points.numpy())))

    @cached_property
    def _smooth_kernel(self) -> RadialKernel | None:
        """The kernel, if its squared distances may come from a matrix product."""
        if isinstance(self.kernel, RadialKernel) and self.kernel._is_smooth:
            return self.kernel
        return None

    @cached_property
    def _expansion(self) -> Floats:
        """The matrix (k + 2, n) that takes a lifted point to its squared distances, times the distance factor."""
        assert self._smooth_kernel is not None
        x = self.x.numpy()
        expansion = np.empty((x.shape[1] + 2, len(x)))
        expansion[:-2] = -2 * x.T
        expansion[-2] = 1
        expansion[-1] = np.einsum("ij,ij->i", x, x)
        expansion *= self._smooth_kernel._distance_factor
        return expansion

    def _rows_of_far_points(self, kernel: RadialKernel, points: Floats) -> Floats:
        """Return the kernel rows of plain ``points``, from their exact differences to the fixed points."""
        if len(points) > _FEW_FAR_POINTS:
            return self._rows_by_calling(torch.from_numpy(points)).numpy()
        differences = points[:, None] - self.x.numpy()
        squared = np.einsum("mnk,mnk->mn", differences, differences)
        return kernel._profile_of_array(squared * kernel._distance_factor)

    def _rows_by_calling(self, points: Tensor) -> Tensor:
        """Return the kernel rows of plain ``points`` by calling the kernel. What a user's kernel returns is checked."""
        shape = (len(points), len(self.x))
        if self.kernel is None or 0 in shape:
            return points.new_zeros(shape)
        if isinstance(self.kernel, RadialKernel):
            return self.kernel(points, self.x)
        rows = torch.as_tensor(self.kernel(points, self.x), device="cpu").detach()
        if rows.shape != shape or rows.dtype != torch.float64 or not rows.isfinite().all():
            raise ValueError(
                f"kernel(a, b) must return a finite float64 matrix of shape {shape}, "
                f"but gave {rows.dtype} of shape {tuple(rows.shape)} with {int((~rows.isfinite()).sum())} bad entries"
            )
        return rows * self.weight


def _blocks_at_once(n_entries: int) -> int:
    """Say how many blocks of kernel rows to compute in one call. One block fits a core's cache and needs no threads."""
    n_threads = torch.get_num_threads()
    if n_threads == 1 or n_entries <= _ENTRIES_FOR_THREADS:
        return 1
    return 2 * n_threads


@dataclass(frozen=True)
class Chart:
    """Takes latent points z to the points that a kernel sees, which are (z − ``origin``)·√γ."""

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
    """Return the Gram matrix of ``z`` (n, k) at the bandwidth γ, and the chart that takes new points to it.

    A radial kernel sees centred points, which rounds less. A user's kernel is first checked on a sample of ``z``, and
    is scaled so that its largest value there is 1.
    """
    is_radial = isinstance(kernel, RadialKernel)
    origin = z.median(0).values if is_radial else z.new_zeros(z.shape[1])
    chart = Chart(origin, math.sqrt(gamma))
    gram = Gram(kernel, chart(z))
    if kernel is None or is_radial:
        return gram, chart

    sample = gram.take(slice(None, None, len(z) // 256 + 1))
    matrix = sample.rows(sample.x)
    largest = float(matrix.abs().max())
    if (matrix - matrix.T).abs().max() > 1e-12 * largest or torch.linalg.eigvalsh(matrix)[0] < -1e-10 * largest:
        raise ValueError("kernel is not symmetric and positive semi-definite on z; pass a kernel that is")
    return Gram(kernel, gram.x, 1 / largest if largest else 1.0), chart
