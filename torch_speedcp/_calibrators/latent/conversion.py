"""Turns what a user passes as ``embedding=`` into an ``Embedding``, and that into stored state and back."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix
from torch_speedcp._calibrators.latent.projections import PCA, Embedding, Identity, require_fitted
from torch_speedcp._calibrators.latent.topics import CLR, PLSI

__all__ = [
    "CLR",
    "PCA",
    "PLSI",
    "Chain",
    "Embedding",
    "Identity",
    "as_embedding",
    "embedding_from_state",
    "embedding_state",
]


class _Kind(NamedTuple):
    """How a built-in embedding is stored: its class, and the names of its ``settings`` and its fitted ``tensors``."""

    cls: type[Embedding]
    settings: tuple[str, ...] = ()
    tensors: tuple[str, ...] = ()


_KINDS = {
    "identity": _Kind(Identity),
    "pca": _Kind(PCA, settings=("rank",), tensors=("mean_", "projection_")),
    "plsi": _Kind(PLSI, settings=("n_topics", "floor"), tensors=("topics_", "projection_")),
    "clr": _Kind(CLR),
}


class Chain(Embedding):
    """Applies several embeddings in turn.

    Args:
        steps: one or more of anything that ``embedding=`` takes: an embedding, its name, a scikit-learn transformer
            or a function.

    Example:
        >>> from torch_speedcp.embeddings import CLR, PLSI, Chain
        >>> counts = torch.randint(10, (100, 20))
        >>> Chain(PLSI(3), CLR()).fit(counts).transform(counts).shape
        torch.Size([100, 3])
    """

    def __init__(self, *steps: Any) -> None:
        if not steps or any(step is None for step in steps):
            raise ValueError("Chain needs one step or more, and none may be None; try Chain(PLSI(3), CLR())")
        self._given = tuple(_resolve(step) for step in steps)
        self.steps = self._given
        self.fitted = all(step.fitted for step in self.steps)

    def fit(self, x: Any) -> Self:
        """Fit a copy of each step that was not fitted when the chain was built, and put the copies in ``steps``.

        Args:
            x: the rows (n, p). Each step is fitted on the output of the step before it.

        Returns:
            This chain.

        Example:
            >>> from torch_speedcp.embeddings import PCA, Chain
            >>> Chain(torch.tanh, PCA(2)).fit(torch.randn(50, 5)).steps
            (tanh, PCA(rank=2))
        """
        steps: list[Embedding] = []
        for step in self._given:
            if steps:
                x = steps[-1].transform(x)
            steps.append(step if step.fitted else copy.deepcopy(step).fit(x))
        self.steps = tuple(steps)
        self.fitted = True
        return self

    def transform(self, x: Any) -> Tensor:
        """Pass rows through all steps.

        Args:
            x: the rows (m, p).

        Returns:
            The last step's output (m, k), in float64 on the CPU.

        Example:
            >>> from torch_speedcp.embeddings import Chain
            >>> Chain(torch.abs, torch.sqrt).transform([[-4.0, 9.0]]).tolist()
            [[2.0, 3.0]]
        """
        require_fitted(self)
        for step in self.steps:
            x = step.transform(x)
        return x

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.steps))})"


class UserEmbedding(Embedding):
    """Wraps a user's ``code``: a transformer, which is given arrays, or a function, which is given a tensor."""

    def __init__(self, code: Any, fitted: bool) -> None:
        self.code = code
        self.fitted = fitted

    def fit(self, x: Any) -> Self:
        if hasattr(self.code, "fit"):
            self.code.fit(_as_array(as_matrix(x, "x")))
        self.fitted = True
        return self

    def transform(self, x: Any) -> Tensor:
        require_fitted(self)
        x = as_matrix(x, "x")
        with torch.no_grad():
            output = self.code.transform(_as_array(x)) if hasattr(self.code, "transform") else self.code(x)
        latent = as_matrix(output, f"the output of embedding={self!r}").to_dense().double()
        if len(latent) != len(x):
            raise ValueError(f"embedding={self!r} turned {len(x)} rows into {len(latent)}; return one row for each")
        return latent

    def __repr__(self) -> str:
        return getattr(self.code, "__name__", type(self.code).__name__)


def as_embedding(value: Any) -> Embedding | None:
    """Return the embedding for a name, an ``Embedding``, a transformer or a function. None stays None."""
    return None if value is None else _resolve(value)


def embedding_state(embedding: Embedding | None) -> dict[str, Any] | None:
    """Return an embedding as tensors and builtins. Of a user's code, only its name is stored."""
    if embedding is None:
        return None
    if type(embedding) is Chain:
        return {"kind": "chain", "steps": [embedding_state(step) for step in embedding.steps]}
    for kind_name, kind in _KINDS.items():
        if type(embedding) is kind.cls:
            return {
                "kind": kind_name,
                "fitted": embedding.fitted,
                "settings": {name: getattr(embedding, name) for name in kind.settings},
                "tensors": {name: getattr(embedding, name).clone() for name in kind.tensors if embedding.fitted},
            }
    return {"kind": "user", "fitted": bool(embedding.fitted), "name": repr(embedding)}


def embedding_from_state(state: dict[str, Any] | None, user_code: Any) -> Embedding | None:
    """Undo ``embedding_state``. For a chain, ``user_code`` is the whole chain, or its only step that is code."""
    if state is None:
        return None
    if state["kind"] == "user":
        return _user_embedding_from_state(state, user_code)
    if state["kind"] == "chain":
        return _chain_from_state(state, user_code)
    if state["kind"] not in _KINDS:
        raise ValueError(f"the stored embedding is of the unknown kind {state['kind']!r}; upgrade torch_speedcp")
    embedding = _KINDS[state["kind"]].cls(**state["settings"])
    for name, tensor in state["tensors"].items():
        setattr(embedding, name, tensor.to("cpu", torch.float64))
    embedding.fitted = state["fitted"]
    return embedding


def holds_own_code(embedding: Embedding | None) -> bool:
    """Return whether any step of ``embedding`` is a user's code, which its state leaves out."""
    state = embedding_state(embedding)
    return state is not None and _count_user_steps(state) > 0


def _resolve(value: Any) -> Embedding:
    """Return the embedding that a name, a function or an object with ``transform`` stands for."""
    if isinstance(value, Embedding):
        return value
    if isinstance(value, type):
        raise ValueError(f"embedding must be an instance, not the class itself; pass {value.__name__}(...)")
    if isinstance(value, str):
        named = {"identity": Identity(), "pca": PCA(), "plsi": Chain(PLSI(), CLR())}
        if value in named:
            return named[value]
    elif hasattr(value, "transform") or callable(value):
        return UserEmbedding(value, _is_fitted(value))
    raise ValueError(
        f'embedding must be "identity", "pca", "plsi", an object with fit and transform, or a function, not {value!r}'
    )


def _is_fitted(code: Any) -> bool:
    """Return whether ``code`` needs no fit, by its ``fitted`` attribute or else by scikit-learn's conventions."""
    if not hasattr(code, "fit"):
        return True
    if hasattr(code, "fitted"):
        return bool(code.fitted)
    if hasattr(code, "__sklearn_is_fitted__"):
        return bool(code.__sklearn_is_fitted__())
    return any(name.endswith("_") and not name.startswith("__") for name in getattr(code, "__dict__", ()))


def _chain_from_state(state: dict[str, Any], user_code: Any) -> Chain:
    steps = state["steps"]
    is_a_chain = isinstance(user_code, Chain)
    if is_a_chain and len(user_code.steps) == len(steps):
        return Chain(*map(embedding_from_state, steps, user_code.steps))
    # A single piece of code can stand for one step, and a chain of another length for none.
    n_steps_given = 0 if is_a_chain else 1
    if _count_user_steps(state) > n_steps_given:
        raise ValueError(f"the stored Chain has {len(steps)} steps, some your own; pass it whole as embedding=")
    return Chain(*(embedding_from_state(step, user_code) for step in steps))


def _user_embedding_from_state(state: dict[str, Any], user_code: Any) -> Embedding:
    """Rebuild a user's embedding from the code that was passed again, which must be fitted if the stored one was."""
    if user_code is None:
        raise ValueError(
            f"this calibration used your own embedding, {state['name']}, and code is never stored; "
            "pass it again as embedding="
        )
    embedding = _resolve(user_code)
    if isinstance(embedding, UserEmbedding):
        # An object that follows neither convention cannot show that it is fitted, so it is taken on trust.
        can_tell = hasattr(embedding.code, "fitted") or hasattr(embedding.code, "get_params")
        if embedding.fitted or not can_tell:
            return UserEmbedding(embedding.code, state["fitted"])
    if state["fitted"] and not embedding.fitted:
        raise ValueError(
            f"embedding={embedding!r} is not fitted, because a calibrator fits a copy; keep that copy, the "
            "calibrator's embedding_, and pass it as embedding="
        )
    return embedding


def _count_user_steps(state: dict[str, Any]) -> int:
    if state["kind"] == "chain":
        return sum(_count_user_steps(step) for step in state["steps"])
    return int(state["kind"] == "user")


def _as_array(x: Tensor) -> Any:
    """Return ``x`` as a NumPy or SciPy matrix. It is a copy, since a transformer may work in place."""
    if not x.is_sparse:
        return x.numpy().copy()
    from scipy.sparse import csr_matrix

    return csr_matrix((x.values().numpy(), tuple(x.indices().numpy())), shape=tuple(x.shape))
