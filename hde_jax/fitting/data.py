"""A fit's data: reading and checking it, and weighing a model's values against it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hde_jax.fitting.columns import (
    as_numbers,
    gaps_in,
    is_one_array,
    read_x,
    refuse,
    replaced,
    with_masks,
    without_rows,
)
from hde_jax.objective.layout import array_module
from hde_jax.trees import PyTree
from hde_jax.xla.linalg import exact_product

Outline: TypeAlias = Callable[[PyTree], PyTree]  # from x data to the model's values or their shapes


class Data(NamedTuple):
    """Flat arrays hold one data set after another, and a complex one's real parts first.

    A checkpoint's identity covers these fields.
    """

    x: PyTree
    y: PyTree  # an array in the user's shape or, in a joint fit, a container of them
    weights: Array  # flat 1 / sigma, or a matrix that whitens correlated errors
    is_used: Array | None  # flat; None if no value is omitted

    @property
    def count(self) -> Array | int:  # type: ignore[override]
        return self.weights.shape[0] if self.is_used is None else self.is_used.sum()

    def residuals(self, returned: PyTree) -> Array:
        """The flat, weighted differences between what a model returned and the data."""
        return self.weighted(jax.tree.map(lambda a, b: a - b, self.prediction(returned), self.y))

    def prediction(self, returned: PyTree) -> PyTree:
        """What a model returned, checked and in the form of `y`."""
        if not is_joint(self.y):
            return _prediction(returned, self.y, "ydata")
        entries, structure = jax.tree.flatten_with_path(self.y)
        parts = parts_like(self.y, returned)
        if parts is None:
            raise ValueError(
                f"ydata holds several data sets, as {structure}, and the model returned "
                f"{jax.tree.structure(returned)}. Return an array for each, in ydata's structure."
            )
        checked = [
            _prediction(part, y, "ydata" + jax.tree_util.keystr(path))
            for part, (path, y) in zip(parts, entries, strict=True)
        ]
        return jax.tree.unflatten(structure, checked)

    def best_constant(self) -> Array:
        """The flat, weighted values of the one number that lies nearest to the data."""
        xp = array_module(self)
        ones = self.weighted(jax.tree.map(xp.ones_like, self.y))
        return ones * (ones * self.weighted(self.y)).sum() / (ones**2).sum()

    def weighted(self, values: PyTree) -> Array:
        xp, flat = array_module(self, values), flattened(values)
        if self.is_used is not None:
            flat = xp.where(self.is_used, flat, 0)
        return exact_product(self.weights, flat) if self.weights.ndim == 2 else self.weights * flat


def check_range(data: Data, dtype: np.dtype) -> None:
    """Refuses data whose squares would overflow or underflow."""
    if array_module(data) is not np:
        return
    with np.errstate(over="ignore", under="ignore"):
        largest, limits = float(np.abs(data.weighted(data.y)).max()), np.finfo(dtype)
    least, most = float(limits.tiny / limits.eps) ** 0.5, float(limits.max) ** 0.5 / 1e3
    if largest and not least < largest < most:
        raise ValueError(
            f"ydata / sigma reaches {largest:.3g}, whose square {dtype} cannot work with. "
            "Rescale it."
        )


def is_joint(ydata: PyTree) -> bool:
    """Whether it is a container of data sets. A list of equally long ones is one array."""
    if not isinstance(ydata, list | tuple):
        return isinstance(ydata, Mapping)
    return any(map(is_joint, ydata)) or len({np.shape(item) for item in ydata}) > 1


def parts_like(ydata: PyTree, other: PyTree) -> list[PyTree] | None:
    """The part of `other` for each data set, or None if it has another structure."""
    other = _in_type_of(ydata, other)
    parts: list[PyTree] = []
    try:
        jax.tree.map(lambda _, part: parts.append(part), ydata, other, is_leaf=is_one_array)
    except (TypeError, ValueError):
        return None
    return parts


def flattened(values: PyTree) -> Array:
    xp, parts = array_module(values), []
    for leaf in jax.tree.leaves(values):
        parts += [leaf.real.ravel(), leaf.imag.ravel()] if np.iscomplexobj(leaf) else [leaf.ravel()]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def read_data(
    xdata: PyTree, ydata: PyTree, sigma: PyTree, omits_nan: bool, outline: Outline | None = None
) -> Data:
    """Without `outline` to tell otherwise, equally long data sets lose the same rows."""
    if not is_joint(ydata):
        return _read_set("", xdata, ydata, sigma, omits_nan)
    entries, structure = jax.tree.flatten_with_path(ydata, is_leaf=is_one_array)
    if not entries:
        raise ValueError("ydata is empty. Pass at least one value.")
    is_shared = sigma is None or np.isscalar(sigma) or getattr(sigma, "ndim", None) == 0
    sigmas = [sigma] * len(entries) if is_shared else parts_like(ydata, sigma)
    if sigmas is None:
        raise ValueError(
            f"ydata holds several data sets, as {structure}. Pass sigma in that structure, or as "
            "one number."
        )
    xs = parts_like(ydata, xdata)
    shares_rows = xs is None and omits_nan and len({np.shape(y) for _, y in entries}) == 1
    own_xs = xs or [xdata if shares_rows else None] * len(entries)
    lost = [False] * len(entries) if xs is None else _lost_rows(xdata, ydata, omits_nan, outline)
    sets = [
        _read_set(jax.tree_util.keystr(path), x, y, part, omits_nan, rows)
        for (path, y), x, part, rows in zip(entries, own_xs, sigmas, lost, strict=True)
    ]
    xp, is_used = array_module(sets), None
    if any(each.is_used is not None for each in sets):
        is_used = xp.concatenate(
            [np.ones(len(s.weights), bool) if s.is_used is None else s.is_used for s in sets]
        )
    if shares_rows:  # so each set has lost the same ones
        x = sets[0].x
    elif xs is None:
        x = read_x("xdata", xdata)
        gaps_in("xdata", x, () if omits_nan else None)
    else:
        parts = {path: each.x for (path, _), each in zip(entries, sets, strict=True)}
        x = replaced(_in_type_of(ydata, xdata), parts)
    weights = _joined_weights([each.weights for each in sets])
    return Data(x, jax.tree.unflatten(structure, [each.y for each in sets]), weights, is_used)


def _in_type_of(ydata: PyTree, other: PyTree) -> PyTree:
    """A list may stand for a tuple, and the reverse."""
    are_sequences = type(ydata) in (list, tuple) and type(other) in (list, tuple)
    return type(ydata)(other) if are_sequences else other


def _lost_rows(xdata: PyTree, ydata: PyTree, omits_nan: bool, outline: Outline | None) -> list[Any]:
    """For each data set with an x of its own, the rows that it loses to gaps in the others' x.

    Keys in common do not prove that the model reads only a set's own x for it. If it reads across,
    the rows must stay aligned.
    """
    entries = jax.tree.leaves_with_path(ydata, is_leaf=is_one_array)
    paths = [path for path, _ in entries]
    xs, _, gaps = zip(
        *(
            _with_gaps(jax.tree_util.keystr(path), x, y, omits_nan)
            for (path, y), x in zip(entries, parts_like(ydata, xdata) or [], strict=True)
        ),
        strict=True,
    )
    peers: dict[tuple[int, ...], list[np.ndarray]] = {}
    for own in gaps:
        peers.setdefault(own.shape, []).append(own)
    fewest = {shape: min(int((~own).sum()) for own in each) for shape, each in peers.items()}

    def stands_alone(index: int) -> bool:
        """Whether a row less in its x is a row less in its values, and in no others."""
        if outline is None:
            return False
        parts, shapes = {}, []
        for j, (path, x, own) in enumerate(zip(paths, xs, gaps, strict=True)):
            count = fewest[own.shape] - (j == index)
            is_cut = own.ndim == 1
            parts[path] = without_rows(x, own | (np.cumsum(~own) > count)) if is_cut else x
            shapes.append((count,) if is_cut else own.shape)
        try:
            returned = parts_like(ydata, outline(replaced(_in_type_of(ydata, xdata), parts))) or []
            return all(np.shape(a) in (b, ()) for a, b in zip(returned, shapes, strict=True))
        except Exception:  # a model can object in any way
            return False

    lost = {shape: np.logical_and.reduce(each) for shape, each in peers.items()}
    for index, own in enumerate(gaps):
        if own.ndim == 1 and (own & ~lost[own.shape]).any() and not stands_alone(index):
            lost[own.shape] |= own
    return [lost[own.shape] for own in gaps]


def _with_gaps(
    path: str, xdata: PyTree, ydata: ArrayLike, omits_nan: bool
) -> tuple[PyTree, Array, np.ndarray]:
    """One data set's x and y, and which of its values have a gap in x."""
    x, y = read_x(f"xdata{path}", xdata), as_numbers(f"ydata{path}", ydata)
    if y.size == 0:
        raise ValueError(f"ydata{path} is empty. Pass at least one value.")
    has_mask = any(map(np.ma.is_masked, jax.tree.leaves(xdata)))
    gaps = gaps_in(f"xdata{path}", x, y.shape if omits_nan or has_mask else None)
    return x, y, np.broadcast_to(gaps, y.shape)


def _read_set(
    path: str,
    xdata: PyTree,
    ydata: ArrayLike,
    sigma: PyTree,
    omits_nan: bool,
    lost: np.ndarray | bool = False,
) -> Data:
    """Masked values, those with an infinite sigma and the `lost` rows are always left out."""
    ydata, sigma = with_masks(ydata), with_masks(sigma)
    x, y, gaps = _with_gaps(path, xdata, ydata, omits_nan)
    gaps = gaps | lost
    xp = array_module(y)
    is_missing: Any = gaps | (xp.isnan(y) if omits_nan else np.zeros(y.shape, bool))
    if np.ma.is_masked(ydata):
        is_missing = is_missing | np.ma.getmaskarray(ydata)
    remedy = 'Remove it, or pass nan_policy="omit".'
    refuse(f"ydata{path}", y, ~xp.isfinite(y) & ~is_missing, remedy)
    weights, is_missing = _weights(f"sigma{path}", sigma, y, is_missing)
    is_known = array_module(is_missing) is np
    if is_known and is_missing.all():
        raise ValueError(f"Every value of ydata{path} is NaN or left out. Pass at least one.")
    if not omits_nan and is_known and not is_missing.any():
        return Data(x=x, y=y, weights=weights, is_used=None)
    xp, copies = array_module(y, is_missing), 2 if np.iscomplexobj(y) else 1
    y, is_used = xp.where(is_missing, 0, y), xp.tile(~is_missing.ravel(), copies)
    if y.ndim == 1 and gaps.any():  # as in curve_fit, the model does not see these rows
        kept = np.tile(~gaps, copies)
        weights = weights[kept] if weights.ndim == 1 else weights[kept][:, kept]
        x, y, is_used = without_rows(x, gaps), y[~gaps], is_used[kept]
    return Data(x=x, y=y, weights=weights, is_used=is_used)


def _prediction(returned: PyTree, y: Array, name: str) -> Array:
    if isinstance(returned, np.ma.MaskedArray):
        returned = (1.0 * returned).filled(np.nan)
    if returned is None:
        raise TypeError(f"The model returned None. It must return a value for each of {name}'s.")
    if isinstance(returned, Mapping):
        raise TypeError(
            f"The model returned a dict and {name} is one array. For a joint fit, pass ydata as a "
            "dict with the same keys."
        )
    xp = array_module(returned, y)
    values = xp.asarray(returned)
    if values.shape not in (y.shape, ()):
        raise ValueError(
            f"The model returned shape {values.shape} and {name} has shape {y.shape}. Give both "
            "the same shape, or pass batch_axes= to make a fit for each place along other axes."
        )
    if values.ndim and np.iscomplexobj(values) != np.iscomplexobj(y):
        raise TypeError(
            f"The model returned {values.dtype} and {name} is {y.dtype}. Make both real "
            "or both complex."
        )
    values = values.astype(complex if np.iscomplexobj(y) else float)
    return values if values.ndim else xp.broadcast_to(values, y.shape)


def _weights(name: str, given: PyTree, y: Array, is_missing: Array) -> tuple[Array, Array]:
    """With the values that are missing, to which `sigma` may add."""
    if np.ma.is_masked(given):
        given = (1.0 * given).filled(np.inf)
    sigma = as_numbers(name, 1.0 if given is None else given)
    xp = array_module(sigma, is_missing)
    if y.ndim == 1 and len(y) > 1 and sigma.shape == (len(y), len(y)):
        if np.iscomplexobj(y) or np.iscomplexobj(sigma):
            raise ValueError(f"{name} is a covariance matrix, which needs real ydata.")
        is_missing = is_missing | xp.isposinf(xp.diagonal(sigma))
        # An omitted value gets a row and a column of the identity, which leave the others alone.
        is_apart = is_missing[:, None] | is_missing[None]
        return _whitener(name, xp.where(is_apart, xp.eye(len(y)), sigma)), is_missing
    if np.iscomplexobj(sigma) and not np.iscomplexobj(y):
        raise TypeError(f"{name} is complex and ydata is not. Pass real standard deviations.")
    sigma = _spread_over(name, sigma, y.shape)
    is_missing = is_missing | xp.isposinf(sigma.real) | xp.isposinf(sigma.imag)
    if np.iscomplexobj(y) and not np.iscomplexobj(sigma):
        sigma = xp.where(is_missing, 1, sigma).astype(y.dtype) * (1 + 1j)
    sigma = xp.where(is_missing, 1 + 1j if np.iscomplexobj(y) else 1, sigma)
    least = xp.minimum(sigma.real, sigma.imag) if np.iscomplexobj(sigma) else sigma
    refuse(name, sigma, ~(least > 0), "Pass standard deviations above 0.")
    return 1 / flattened(xp.where(least > 0, sigma, xp.nan)), is_missing


def _spread_over(name: str, sigma: Array, shape: tuple[int, ...]) -> Array:
    """A vector may go with the rows or with the columns, as long as its length tells which."""
    if sigma.ndim == 1 and shape.count(len(sigma)) == 1:
        sigma = sigma.reshape([size if size == len(sigma) else 1 for size in shape])
    fits = sigma.ndim == len(shape) and all(
        a in (1, b) for a, b in zip(sigma.shape, shape, strict=False)
    )
    if not fits and sigma.size != 1:
        raise ValueError(
            f"{name} has shape {sigma.shape} and ydata has shape {shape}. Pass one number, or an "
            "array with as many axes as ydata that broadcasts to it."
        )
    return array_module(sigma).broadcast_to(sigma if fits else sigma.reshape(()), shape)


def _whitener(name: str, covariance: Array) -> Array:
    """The inverse of the Cholesky factor, which turns correlated errors into independent ones."""
    xp = array_module(covariance)
    if xp is jnp:
        return jnp.linalg.inv(jnp.linalg.cholesky(covariance))
    try:
        scales = np.sqrt(np.abs(np.diagonal(covariance)))
        if (np.abs(covariance - covariance.T) <= 1e-6 * np.outer(scales, scales)).all():
            return xp.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        f"{name} is a matrix, but not a symmetric, positive definite one. Pass the errors' "
        "covariance matrix, or a vector of standard deviations."
    )


def _joined_weights(parts: list[Array]) -> Array:
    xp = array_module(parts)
    if all(part.ndim == 1 for part in parts):
        return xp.concatenate(parts)
    ends = np.cumsum([len(part) for part in parts])
    blocks = [part if part.ndim == 2 else xp.diag(part) for part in parts]
    rows = [
        xp.pad(block, ((0, 0), (end - len(block), ends[-1] - end)))
        for block, end in zip(blocks, ends, strict=True)
    ]
    return xp.concatenate(rows)
