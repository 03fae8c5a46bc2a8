"""Solutions and runs made without the solver, so that models and runs are tested on their own."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

import oocimpute as oi
from oocimpute._disk import Location
from oocimpute._run import RunWriter, lam_key
from oocimpute._solution import Problem, Report, Solution
from tests import dense


def as_dense(store):
    x = np.full(store.shape, np.nan)
    entries = store.to_scipy().tocoo()
    x[entries.coords] = entries.data
    return x


def plain_solution(store, lam, validation_rmse=None):
    axes, x = store.__wrapped__.axes, as_dense(store)
    x = (x.T if axes.transposed else x)[np.ix_(axes.long_index, axes.short_index)]
    u, d, v = dense.soft_impute(x, lam)
    z = u * d @ v.T
    sse = np.sum(dense.residual(x, z) ** 2)
    report = Report(
        dense.objective(x, z, lam), dense.gap(x, z, lam), None, True, False, sse, store.nnz
    )
    report = replace(report, validation_rmse=validation_rmse)
    return Solution(lam, u, d, v, np.full(len(d), float(lam)), report)


def random_solution(store, rank, seed):
    """Every term of the full problem, with arbitrary values."""
    rng, axes = np.random.default_rng(seed), store.__wrapped__.axes
    n_long, n_short, n_cols = len(axes.long_index), len(axes.short_index), len(axes.col_index)
    units = rng.normal(size=n_cols), rng.uniform(0.5, 2, n_cols)
    return Solution(
        lam=1.0,
        long=rng.normal(size=(n_long, rank)),
        d=rng.uniform(0.1, 1, rank),
        short=rng.normal(size=(n_short, rank)),
        ridge=rng.uniform(0.5, 1, rank),
        report=Report(1.0, None, 1e-5, True, False, 1.0, store.nnz),
        problem=Problem(True, 2.0, 3.0, 0.5, None, *units),
        mean=0.3,
        long_offsets=rng.normal(size=n_long),
        short_offsets=rng.normal(size=n_short),
        clip=(-3.0, 3.0),
    )


def model_of(store, solution):
    with RunWriter(None) as writer:
        writer.begin(store.__wrapped__, {})
        writer.save("only", solution)
        fitted = writer.finished("only")
    return oi.Model(fitted.source, fitted.axes, fitted.link)


def write_run(store, path, lams, settings=None, overwrite=False):
    """Solve the λs that the run lacks, as a fit does."""
    with RunWriter(path, overwrite) as writer:
        writer.begin(store.__wrapped__, settings or {"tol": 1e-4})
        for lam in lams:
            if writer.finished(lam_key(lam)) is None:
                writer.save(lam_key(lam), plain_solution(store, lam))
        return oi.Run(writer.finish())


def everything(model):
    rows, cols = np.meshgrid(model.row_ids, model.col_ids, indexing="ij")
    return model.predict(rows.ravel(), cols.ravel()).reshape(rows.shape)


@contextmanager
def no_storage():
    """Fail at any attempt to read or write a file of ours."""
    refuse = mock.Mock(side_effect=AssertionError("the storage was touched"))
    methods = ("open", "read_bytes", "write_bytes", "entries", "filesystem", "_test")
    with (
        mock.patch.multiple(Location, **dict.fromkeys(methods, refuse)),
        mock.patch("oocimpute._disk.group._map", refuse),
        mock.patch("tempfile.mkdtemp", refuse),
    ):
        yield
