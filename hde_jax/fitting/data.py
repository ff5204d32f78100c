"""A fit's data: reading and checking it, and weighing a model's values against it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hde_jax.fitting import columns
from hde_jax.fitting.columns import Path, as_numbers, is_one_array, refuse, with_masks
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


class DataSet(NamedTuple):
    """As the user gave it. Its path is empty unless the fit is a joint one."""

    path: Path
    y: PyTree
    sigma: PyTree

    def name(self, argument: str) -> str:
        return argument + jax.tree_util.keystr(self.path)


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


def data_sets(ydata: PyTree, sigma: PyTree) -> tuple[list[DataSet], Any]:
    """With the structure that holds them."""
    is_set = is_one_array if is_joint(ydata) else lambda _: True
    entries, structure = jax.tree.flatten_with_path(ydata, is_leaf=is_set)
    if not entries:
        raise ValueError("ydata is empty. Pass at least one value.")
    is_number = sigma is None or np.isscalar(sigma) or getattr(sigma, "ndim", None) == 0
    is_shared = is_number or not is_joint(ydata)
    sigmas = [sigma] * len(entries) if is_shared else parts_like(ydata, sigma)
    if sigmas is None:
        raise ValueError(
            f"ydata holds several data sets, as {structure}. Pass sigma in that structure, or as "
            "one number."
        )
    pairs = zip(entries, sigmas, strict=True)
    return [DataSet(path, y, own) for (path, y), own in pairs], structure


def read_data(
    xdata: PyTree, ydata: PyTree, sigma: PyTree, omits_nan: bool, outline: Outline, is_dear: bool
) -> Data:
    """`outline` tells how the model reads x. If it `is_dear`, it is not asked about integers."""

    def accepts(x: PyTree) -> bool:
        try:
            outline(x)
        except Exception:  # a model can object in any way
            return False
        return True

    sets, structure = data_sets(ydata, sigma)
    values = [as_numbers(each.name("ydata"), each.y) for each in sets]
    for each, y in zip(sets, values, strict=True):
        if y.size == 0:
            raise ValueError(f"{each.name('ydata')} is empty. Pass at least one value.")
    shapes = {each.path: y.shape for each, y in zip(sets, values, strict=True)}
    x, gaps = _read_rows(columns.without_unread(xdata, accepts), ydata, shapes, omits_nan, outline)
    read = [_read_set(*each, omits_nan) for each in zip(sets, values, gaps, strict=True)]
    ys, weights, used = zip(*read, strict=True)
    is_used = array_module(used).concatenate(used)
    is_whole = not omits_nan and array_module(is_used) is np and is_used.all()
    return Data(
        x=columns.with_real_columns(x, None if is_dear else accepts),
        y=structure.unflatten(ys),
        weights=_joined_weights(weights),
        is_used=None if is_whole and not any(map(np.any, gaps)) else is_used,
    )


def _in_type_of(ydata: PyTree, other: PyTree) -> PyTree:
    """A list may stand for a tuple, and the reverse."""
    are_sequences = type(ydata) in (list, tuple) and type(other) in (list, tuple)
    return type(ydata)(other) if are_sequences else other


def _read_rows(
    xdata: PyTree, ydata: PyTree, shapes: dict[Path, Any], omits_nan: bool, outline: Outline
) -> tuple[PyTree, list[np.ndarray]]:
    """The x data as the model gets it, and the values that each data set loses to gaps in it."""

    def read(path: Path, given: PyTree, shape: tuple[int, ...]) -> tuple[PyTree, np.ndarray]:
        name = "xdata" + jax.tree_util.keystr(path)
        may_omit = omits_nan or any(map(np.ma.is_masked, jax.tree.leaves(given)))
        x = columns.read_x(name, given)
        return x, columns.gaps_in(name, x, shape, may_omit)

    parts = parts_like(ydata, xdata) if is_joint(ydata) else None
    if parts is None:  # they share it, and can share its gaps if their shapes are equal
        shape, *others = set(shapes.values())
        x, shared = read((), xdata, () if others else shape)
        return columns.without_rows(x, shared), [shared] * len(shapes)
    xs, gaps = zip(*map(read, shapes, parts, shapes.values()), strict=True)

    def without(lost: list[np.ndarray]) -> PyTree:
        shortened = dict(zip(shapes, map(columns.without_rows, xs, lost), strict=True))
        return columns.replaced(_in_type_of(ydata, xdata), shortened)

    lost = _aligned(list(gaps), lambda lost: parts_like(ydata, outline(without(lost))))
    return without(lost), lost


def _aligned(gaps: list[np.ndarray], outline_without: Outline) -> list[np.ndarray]:
    """For data sets with an x each, their own gaps and those of the others that they must share.

    Keys in common do not prove that the model reads only a set's own x for it. If it reads across,
    the rows must stay aligned.
    """

    def peers(own: np.ndarray) -> list[int]:
        return [index for index, other in enumerate(gaps) if other.shape == own.shape]

    def reads_across(index: int) -> bool:
        """Unless a row less in its x is a row less in its values, and in no others."""
        lost, shapes = [], []
        for other, own in enumerate(gaps):
            count = min(int((~gaps[peer]).sum()) for peer in peers(own)) - (other == index)
            lost.append(own | (np.cumsum(~own) > count) if own.ndim == 1 else own)
            shapes.append((count,) if own.ndim == 1 else own.shape)
        try:
            pairs = zip(outline_without(lost), shapes, strict=True)
            return any(np.shape(returned) not in (shape, ()) for returned, shape in pairs)
        except Exception:  # a model can object in any way
            return True

    lost = list(gaps)
    for index, own in enumerate(gaps):
        is_news = own.ndim == 1 and any((own & ~lost[peer]).any() for peer in peers(own))
        for peer in peers(own) if is_news and reads_across(index) else ():
            lost[peer] = lost[peer] | own
    return lost


def _read_set(
    given: DataSet, y: Array, gaps: np.ndarray, omits_nan: bool
) -> tuple[Array, Array, Array]:
    """Its parts of `Data`. Masked values and those with an infinite sigma are always left out."""
    name, xp = given.name("ydata"), array_module(y)
    is_missing: Any = gaps | (xp.isnan(y) if omits_nan else np.zeros(y.shape, bool))
    if np.ma.is_masked(masked := with_masks(given.y)):
        is_missing = is_missing | np.ma.getmaskarray(masked)
    refuse(name, y, ~xp.isfinite(y) & ~is_missing, 'Remove it, or pass nan_policy="omit".')
    weights, is_missing = _weights(given.name("sigma"), with_masks(given.sigma), y, is_missing)
    if array_module(is_missing) is np and is_missing.all():
        raise ValueError(f"Every value of {name} is NaN or left out. Pass at least one.")
    copies = 2 if np.iscomplexobj(y) else 1
    y = array_module(y, is_missing).where(is_missing, 0, y)
    is_used = array_module(is_missing).tile(~is_missing.ravel(), copies)
    if y.ndim != 1 or not gaps.any():
        return y, weights, is_used
    kept = np.tile(~gaps, copies)
    return y[~gaps], weights[kept] if weights.ndim == 1 else weights[kept][:, kept], is_used[kept]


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


def _joined_weights(parts: Sequence[Array]) -> Array:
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
