"""From what a user passes as ``embedding=`` to an ``Embedding``, and from that to stored state and back."""

from __future__ import annotations

import copy
from typing import Any, Self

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

# Each kind's class, constructor arguments and fitted tensors.
_STORED: dict[str, tuple[type[Embedding], tuple[str, ...], tuple[str, ...]]] = {
    "identity": (Identity, (), ()),
    "pca": (PCA, ("rank",), ("mean_", "projection_")),
    "plsi": (PLSI, ("n_topics", "floor"), ("topics_", "projection_")),
    "clr": (CLR, (), ()),
}


class Chain(Embedding):
    """Embeddings applied in turn, such as ``Chain(PLSI(3), CLR())``. Each step is anything ``embedding=`` takes.

    ``fit`` fits copies of the steps that were not fitted when the chain was built, and puts them in ``steps``.
    """

    def __init__(self, *steps: Any) -> None:
        if not steps or any(step is None for step in steps):
            raise ValueError("Chain needs one step or more, and none may be None; try Chain(PLSI(3), CLR())")
        self.steps = self._given = tuple(_resolve(step) for step in steps)
        self.fitted = all(step.fitted for step in self.steps)

    def fit(self, x: Any) -> Self:
        steps: list[Embedding] = []
        for step in self._given:
            x = steps[-1].transform(x) if steps else x
            steps.append(step if step.fitted else copy.deepcopy(step).fit(x))
        self.steps, self.fitted = tuple(steps), True
        return self

    def transform(self, x: Any) -> Tensor:
        require_fitted(self)
        for step in self.steps:
            x = step.transform(x)
        return x

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.steps))})"


class UserEmbedding(Embedding):
    """A user's ``code``: a transformer, which is given arrays, or a function, which is given a tensor."""

    def __init__(self, code: Any, fitted: bool) -> None:
        self.code, self.fitted = code, fitted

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
    """None, a name, an ``Embedding``, an object with ``fit`` and ``transform``, or a function."""
    return None if value is None else _resolve(value)


def embedding_state(embedding: Embedding | None) -> dict[str, Any] | None:
    """Tensors and builtins only. A user's code leaves just its name."""
    if embedding is None:
        return None
    if type(embedding) is Chain:
        return {"kind": "chain", "steps": [embedding_state(step) for step in embedding.steps]}
    for kind, (cls, settings, tensors) in _STORED.items():
        if type(embedding) is cls:
            return {
                "kind": kind,
                "fitted": embedding.fitted,
                "settings": {name: getattr(embedding, name) for name in settings},
                "tensors": {name: getattr(embedding, name).clone() for name in tensors if embedding.fitted},
            }
    return {"kind": "user", "fitted": bool(embedding.fitted), "name": repr(embedding)}


def embedding_from_state(state: dict[str, Any] | None, own: Any) -> Embedding | None:
    """Undo ``embedding_state``. ``own`` is the user's code again: for a chain, the chain or its one step of code."""
    if state is None:
        return None
    if state["kind"] == "user":
        return _user_from_state(state, own)
    if state["kind"] == "chain":
        steps = state["steps"]
        if isinstance(own, Chain) and len(own.steps) == len(steps):
            return Chain(*map(embedding_from_state, steps, own.steps))
        if _count_user_steps(state) > (0 if isinstance(own, Chain) else 1):
            raise ValueError(f"the stored Chain has {len(steps)} steps, some your own; pass it whole as embedding=")
        return Chain(*(embedding_from_state(step, own) for step in steps))
    if state["kind"] not in _STORED:
        raise ValueError(f"the stored embedding is of the unknown kind {state['kind']!r}; upgrade torch_speedcp")
    embedding = _STORED[state["kind"]][0](**state["settings"])
    for name, tensor in state["tensors"].items():
        setattr(embedding, name, tensor.to("cpu", torch.float64))
    embedding.fitted = state["fitted"]
    return embedding


def _resolve(value: Any) -> Embedding:
    if isinstance(value, Embedding):
        return value
    if isinstance(value, str):
        named = {"identity": Identity(), "pca": PCA(), "plsi": Chain(PLSI(), CLR())}
        if value in named:
            return named[value]
    elif isinstance(value, type):
        raise ValueError(f"embedding must be an instance, not the class itself; pass {value.__name__}(...)")
    elif hasattr(value, "transform") or callable(value):
        return UserEmbedding(value, _is_fitted(value))
    raise ValueError(
        f'embedding must be "identity", "pca", "plsi", an object with fit and transform, or a function, not {value!r}'
    )


def _is_fitted(code: Any) -> bool:
    """Read from a ``fitted`` attribute, or else by scikit-learn's conventions."""
    if not hasattr(code, "fit"):
        return True
    if hasattr(code, "fitted"):
        return bool(code.fitted)
    if hasattr(code, "__sklearn_is_fitted__"):
        return bool(code.__sklearn_is_fitted__())
    return any(name.endswith("_") and not name.startswith("__") for name in getattr(code, "__dict__", ()))


def _user_from_state(state: dict[str, Any], own: Any) -> Embedding:
    if own is None:
        raise ValueError(
            f"this calibration used your own embedding, {state['name']}, and code is never stored; "
            "pass it again as embedding="
        )
    embedding = _resolve(own)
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


def holds_own_code(embedding: Embedding | None) -> bool:
    state = embedding_state(embedding)
    return state is not None and _count_user_steps(state) > 0


def _count_user_steps(state: dict[str, Any]) -> int:
    return sum(map(_count_user_steps, state["steps"])) if state["kind"] == "chain" else int(state["kind"] == "user")


def _as_array(x: Tensor) -> Any:
    """A copy, since a transformer may work in place."""
    if not x.is_sparse:
        return x.numpy().copy()
    from scipy.sparse import csr_matrix

    return csr_matrix((x.values().numpy(), tuple(x.indices().numpy())), shape=tuple(x.shape))
