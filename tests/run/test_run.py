import errno
import gc
import shutil
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import oocimpute as oi
from oocimpute._base import threads
from oocimpute._base.errors import ConflictError, DamageError
from oocimpute._disk import Draft
from oocimpute._run import RunWriter, lam_key
from tests.dense import T
from tests.handmade import everything, plain_solution, write_run


@pytest.fixture(scope="module")
def store():
    return oi.ingest(T)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def snapshot(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


def fit_raw(x, path, lams=(6, 1), overwrite=False):
    """As a fit does with data that is not yet a store."""
    with RunWriter(path, overwrite) as writer:
        store = oi.ingest(x, writer.data_location("store"))
        writer.begin(store.__wrapped__, {})
        for lam in lams:
            writer.finished(lam_key(lam)) or writer.save(lam_key(lam), plain_solution(store, lam))
        return oi.Run(writer.finish())


def test_models_come_by_decreasing_lam(store, path):
    write_run(store, path, [1, 8, 6])
    run = oi.open_run(path)
    assert [(model.lam, model.rank) for model in run] == [(8, 0), (6, 1), (1, 2)]
    assert [model.lam for model in run[1:]] == [6, 1]
    assert run.best is run[-1]
    assert_allclose(pd.DataFrame(run.summary()).objective, [41.5, 40.445152, 12.146262], atol=1e-5)
    assert "3 models, complete" in repr(run) and "12.146262" in repr(run)
    assert run._repr_html_().count("<tr>") == 4


def test_best_is_the_refit_or_else_chosen_by_validation(store, path):
    with RunWriter(path) as writer:
        writer.begin(store.__wrapped__, {})
        for lam, error in [(6, 2.0), (3, 1.0), (1, 1.5)]:
            writer.save(lam_key(lam), plain_solution(store, lam, error))
        writer.wait()
        assert oi.open_run(path).best.lam == 3
        writer.save("best", replace(plain_solution(store, 3), mean=100.0))
        run = oi.Run(writer.finish())
    assert [record["best"] for record in run.summary()] == [False, True, False]
    assert run.best.predict(0, 0) > 100


def test_a_resume_touches_nothing_and_may_add_models(path):
    fit_raw(T, path)
    before = snapshot(path)
    fit_raw(T, path)
    assert snapshot(path) == before
    run = fit_raw(T, path, lams=[3])
    assert [model.lam for model in run] == [6, 3, 1]
    assert snapshot(path / "fit-1").items() > {i for i in before.items() if "fit-1" in i[0].parts}


def test_other_data_or_settings_are_refused_by_name(store, path):
    fit_raw(T, path)
    before = snapshot(path)
    with pytest.raises(ConflictError, match="9 entries in 4 x 3, now 6 entries in 3 x 3"):
        fit_raw(T[:3], path)
    with pytest.raises(ConflictError, match="in its values"):
        fit_raw(T + 1, path)
    with pytest.raises(ConflictError, match="max_rank was not set, now 5"):
        write_run(store, path, [1], {"max_rank": 5})
    assert snapshot(path) == before


def test_a_failed_start_leaves_nothing_and_a_failed_overwrite_loses_nothing(path):
    with pytest.raises(oi.OocImputeError):
        fit_raw(T * np.inf, path)
    assert not path.exists()
    fit_raw(T, path)
    before = snapshot(path)
    with pytest.raises(oi.OocImputeError):
        fit_raw(T * np.inf, path, overwrite=True)
    assert snapshot(path) == before


def test_overwrite_deletes_only_the_old_run_and_only_at_the_end(store, path):
    old = fit_raw(T, path)[-1]
    (path / "notes.txt").write_text("mine")
    with RunWriter(path, overwrite=True) as writer:
        writer.begin(store.__wrapped__, {"new": True})
        assert len(oi.open_run(path)) == 0
        assert_allclose(old.predict(0, 2), 1.222207, atol=1e-5)  # It may be the warm start.
    assert (path / "notes.txt").exists() and not (path / "fit-1").exists()


def test_a_run_may_be_overwritten_by_a_fit_to_its_own_store(path):
    fit_raw(T, path)
    write_run(oi.open_store(path / "fit-1/store"), path, [3], overwrite=True)
    assert oi.open_run(path).best.recommend(0)[0].tolist() == [2]
    assert [child.name for child in (path / "fit-1").iterdir()] == ["store"]


def test_other_folders_are_never_overwritten(store, tmp_path):
    (tmp_path / "mine/fit-1").mkdir(parents=True)
    (tmp_path / "mine/fit-1/thesis.txt").write_text("mine")
    oi.ingest(T, tmp_path / "store")
    before = snapshot(tmp_path)
    for name in ["mine", "store", "mine/fit-1/thesis.txt"]:
        with pytest.raises(ConflictError):
            write_run(store, tmp_path / name, [1], overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_run_being_written_can_be_read_but_not_written(store, path):
    with RunWriter(path) as writer:
        with pytest.raises(oi.OocImputeError, match="no finished model"):
            _ = oi.open_run(path).best
        writer.begin(store.__wrapped__, {})
        writer.save(lam_key(6), plain_solution(store, 6))
        writer.save_progress(lam_key(1), plain_solution(store, 2))
        with pytest.raises(ConflictError, match="locked"):
            write_run(store, path, [1], overwrite=True)
        run = oi.open_run(path)
        run.__wrapped__.verify()
        assert (len(run), run.__wrapped__.info()["complete"]) == (1, False)


def test_a_model_is_committed_while_the_writer_goes_on(store, path, monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    may_flush, flush, told = threading.Event(), Draft.flush, []

    def slow_flush(*arguments):
        assert may_flush.wait(60)
        flush(*arguments)

    with RunWriter(path) as writer:
        writer.begin(store.__wrapped__, {})
        monkeypatch.setattr(Draft, "flush", slow_flush)
        writer.save(lam_key(6), plain_solution(store, 6), lambda: told.append(oi.open_run(path)))
        assert writer.finished(lam_key(1)) is writer.progress(lam_key(1)) is None
        assert (len(oi.open_run(path)), told) == (0, [])
        may_flush.set()
        assert writer.finished(lam_key(6)).solution.lam == 6
        assert [model.lam for model in told[0]] == [6]


@pytest.mark.parametrize("next_step", [lambda writer: None, lambda writer: writer.finish()])
def test_a_commit_that_fails_in_the_background_is_reported(store, path, monkeypatch, next_step):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)

    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(oi.OocImputeError, match="space"), RunWriter(path) as writer:
        writer.begin(store.__wrapped__, {})
        monkeypatch.setattr(Draft, "flush", full_disk)
        writer.save(lam_key(6), plain_solution(store, 6), pytest.fail)
        next_step(writer)
    monkeypatch.undo()
    assert len(oi.open_run(path)) == 0
    assert len(write_run(store, path, [6], {}, overwrite=True)) == 1


def test_notes_and_progress_survive_an_interruption(store, path):
    with pytest.raises(KeyboardInterrupt), RunWriter(path) as writer:
        writer.begin(store.__wrapped__, {"shape": (1, np.int64(2))})
        writer.note("grid", np.array([2.0, 1.0]))
        writer.save_progress("k", plain_solution(store, 2))
        (writer.scratch / "tall").write_bytes(b"0")
        raise KeyboardInterrupt
    assert not (path / "scratch").exists()
    with RunWriter(path) as writer:
        writer.begin(store.__wrapped__, {"shape": [1, 2]})
        assert writer.notes == {"grid": [2.0, 1.0]}
        assert_array_equal(writer.progress("k").long, plain_solution(store, 2).long)
        writer.save("k", plain_solution(store, 1))
        assert writer.progress("k") is None


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.parametrize("harm", [flip_a_bit, lambda file: file.unlink()], ids=["flip", "delete"])
def test_damage_to_any_file_is_found_and_mended_by_a_resume(tmp_path, harm, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    whole = tmp_path / "whole"
    expected = everything(fit_raw(T, whole, lams=[6])[0])
    files = [file.relative_to(whole) for file in snapshot(whole)]
    in_store = [file for file in files if "store" in file.parts]
    for number, file in enumerate([*(set(files) - set(in_store)), min(in_store), max(in_store)]):
        copy = shutil.copytree(whole, tmp_path / str(number))
        harm(copy / file)
        with pytest.raises(oi.OocImputeError):
            oi.open_run(copy).__wrapped__.verify()
        fit_raw(T, copy, lams=[6])
        run = oi.open_run(copy)
        run.__wrapped__.verify()
        assert_array_equal(everything(run[0]), expected)


def test_a_damaged_checkpoint_is_reported_and_the_others_are_kept(store, path):
    write_run(store, path, [6, 1])
    kept = snapshot(path / "fit-1/lam-6")
    flip_a_bit(next(path.glob("fit-1/lam-1/*/long/c/0/0")))
    with pytest.raises(DamageError, match="lam-1"):
        oi.open_run(path)[-1].predict(0, 2)
    with pytest.warns(oi.OocImputeWarning, match="lam-1 is damaged.*solved again"):
        run = write_run(store, path, [6, 1])
    assert_allclose(run[-1].predict(0, 2), 1.222207, atol=1e-5)
    assert snapshot(path / "fit-1/lam-6") == kept


@pytest.mark.parametrize("donor", ["run/fit-1/lam-6", "other/fit-1/lam-1"])
def test_a_checkpoint_from_elsewhere_is_damage(tmp_path, path, donor):
    fit_raw(T, path), fit_raw(T + 1, tmp_path / "other")
    shutil.rmtree(path / "fit-1/lam-1")
    shutil.copytree(tmp_path / donor, path / "fit-1/lam-1")
    with pytest.raises(DamageError, match="another checkpoint"):
        oi.open_run(path)


def test_a_run_moves_with_its_store_or_without_it(tmp_path):
    fit_raw(T, tmp_path / "a/own")
    write_run(oi.ingest(T, tmp_path / "a/store"), tmp_path / "a/beside", [1])
    write_run(oi.ingest(T, tmp_path / "store"), tmp_path / "a/apart", [1])
    moved = shutil.move(tmp_path / "a", tmp_path / "deeper/b")
    for name in ["own", "beside", "apart"]:
        assert oi.open_run(moved / name).best.recommend(0)[0].tolist() == [2]


def test_a_temporary_run_lives_as_long_as_its_models():
    run = fit_raw(T, None)
    model, folder = run[-1], run.__wrapped__.location.path
    del run
    gc.collect()
    assert model.recommend(0)[0].tolist() == [2]
    del model
    gc.collect()
    assert not folder.exists()


def test_plain_zarr_reads_a_run_as_documented(path):
    fit_raw(T, path)
    root = zarr.open_group(path, mode="r")
    checkpoint = root[root.attrs["fit"]][root.attrs["models"][0]]
    arrays = checkpoint[checkpoint.attrs["oocimpute"]["generation"]]
    z = arrays["long"][:] * checkpoint.attrs["d"] @ arrays["short"][:].T
    assert_allclose(z[0, 2], 1.222207, atol=1e-5)


def test_the_chosen_model_is_the_one_that_the_refit_repeats(tmp_path):
    """A later call may add a λ that validates better, and be stopped before its own refit."""
    store = oi.ingest(np.eye(3))
    with RunWriter(tmp_path) as writer:
        writer.begin(store.__wrapped__, {})
        for key, lam, error in ("lam-2", 2, 0.5), ("best", 2, None), ("lam-1", 1, 0.4):
            writer.save(key, plain_solution(store, lam, error))
    assert [record["best"] for record in oi.open_run(tmp_path).summary()] == [True, False]
