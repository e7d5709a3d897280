"""What each release stored still opens and works. Add folders with record.py; never remake one."""

import json
import pickle
import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyrqpd
from pyrqpd import CheckpointError, Wild
from tests.cautions import allows, expects
from tests.stored import record, record_corrected

HERE = Path(__file__).parent
FOLDERS = sorted(path.parent.name for path in HERE.glob("*/objects.pickle"))
#: The checkpoints in those folders whose methods have since been corrected.
CORRECTED = [
    ("unversioned-pandas-3", "wild unpenalized"),
    ("version-1", "simulation"),
    ("version-1", "instrumented"),
]
#: What is worked out again from a stored object, by a method that has since been corrected.
RECOMPUTED = {("version-1", "search with instruments", "path"), ("version-1", "fit instrumented", "draws")}
pytestmark = allows(*record.CAUTIONS)


def opened(folder):
    if folder == "unversioned-pandas-3":  # it holds objects of both libraries
        pytest.importorskip("pyarrow")
        pytest.importorskip("pandas", minversion="3")
    stored = pickle.loads((HERE / folder / "objects.pickle").read_bytes())
    return stored, json.loads((HERE / folder / "expected.json").read_text())


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("folder", FOLDERS)
def test_objects_give_the_numbers_and_text_that_they_gave(folder, saved_again):
    (stored, expected), data = opened(folder), record.frame()
    stored = pickle.loads(pickle.dumps(stored)) if saved_again else stored
    assert stored.keys() == expected["numbers"].keys()
    for name, thing in stored.items():
        found = record.observe(thing, data)
        for part, numbers in expected["numbers"][name].items():
            if (folder, name, part) in RECOMPUTED:
                continue
            solved = part == "studentized" or (part, name.split()[0]) in (
                ("draws", "fit"),
                ("predict", "summary"),
            )
            tolerance = 1e-3 if solved else 1e-9  # another processor lands elsewhere on a flat optimum
            if part == "table":  # errors that are the solver's noise are withheld
                found[part] = np.where(np.abs(numbers) < 1e-6, numbers, found[part])
            np.testing.assert_allclose(found[part], numbers, tolerance, tolerance, err_msg=f"{name}: {part}")
    for name, text in expected["printed"].items():
        if name == "table":  # its layout follows the terminal
            assert re.findall(r"\d\.\d{3}\b", text)[0] in str(stored[name])
            continue
        # A summary's notes come from the present checks. All that precedes them stays as it was.
        assert str(stored[name]).startswith(re.sub(r"(?s)(\nCall: .*?Coefficients:\n.*?)\n\n.*", r"\1", text))
    assert stored["options"][2:] == [Wild("continuous"), record.Kernel(True)]
    assert stored["unit schemes"][0].cluster == "region"
    assert stored["columns"][1].table.loc["x", "b"] == stored["fit default"].params.loc["x", 0.5]


@pytest.mark.parametrize("folder", [name for name in FOLDERS if any((HERE / name).glob("*.npz"))])
def test_checkpoints_resume(folder, tmp_path):
    data, expected = record.frame(), json.loads((HERE / folder / "expected.json").read_text())["numbers"]
    fits = record.models(data)
    for name, call in record.schemes(data).items():
        file = f"{name}.npz".replace(" ", "-").replace("'", "")
        if (HERE / folder / file).exists():
            if (folder, name) in CORRECTED:
                continue
            draws = record.summarise(
                fits, *call, checkpoint=shutil.copy(HERE / folder / file, tmp_path)
            ).draws
            if (folder, name) == ("version-1", "two-way"):  # the same replicates, now rescaled by a matrix
                np.testing.assert_allclose(draws, record.summarise(fits, *call).draws, atol=1e-3)
            else:
                np.testing.assert_allclose(
                    draws, expected[f"summary {name}"]["draws"], atol=1e-3, err_msg=name
                )


def sets_aside(file, summarise, tmp_path):
    """The same call keeps the file whole, draws afresh from its seed, and then resumes in silence."""
    path, kept = Path(shutil.copy(file, tmp_path / "draws.npz")), tmp_path / "draws.outdated-2.npz"
    (tmp_path / "draws.outdated.npz").write_text("another file")
    with expects("checkpoint-set-aside") as heard:
        draws = summarise(checkpoint=path, rng=None).draws
    assert kept.name in str(heard["checkpoint-set-aside"]) and kept.read_bytes() == file.read_bytes()
    pd.testing.assert_frame_equal(draws, summarise().draws, atol=1e-6)
    pd.testing.assert_frame_equal(draws, summarise(checkpoint=path).draws, atol=1e-6)


@pytest.mark.parametrize(("folder", "name"), CORRECTED)
def test_a_checkpoint_of_a_corrected_scheme_is_set_aside(folder, name, tmp_path):
    data = record.frame()
    summarise = partial(record.summarise, record.models(data), *record.schemes(data)[name])
    sets_aside(HERE / folder / f"{name.replace(' ', '-')}.npz", summarise, tmp_path)


@pytest.mark.parametrize("name", record_corrected.CALLS)
def test_a_checkpoint_of_a_corrected_model_is_set_aside(name, tmp_path):
    sets_aside(HERE / "corrected" / f"{name}.npz", partial(record_corrected.summarise, name), tmp_path)


def test_an_outdated_checkpoint_of_another_seed_is_still_refused(tmp_path):
    path = shutil.copy(HERE / "corrected" / "f2e3dc5-jackknife.npz", tmp_path)
    with pytest.raises(CheckpointError, match="the seed"):
        record_corrected.summarise("f2e3dc5-jackknife", checkpoint=path, rng=2)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_summary_knows_its_release_and_an_erratic_correction_says_so():
    stored = opened("version-1")[0]
    assert "outdated" in set(stored["summary simulation"].diagnostics.code)
    assert "Compute it again" in str(stored["summary simulation"])
    assert stored["summary wxy"].version is None and "outdated" not in set(
        stored["summary wxy"].diagnostics.code
    )
    assert pickle.loads(pickle.dumps(stored["fit default"].summary(R=2))).version == pyrqpd.__version__


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="the file holds pandas 3 objects")
def test_pickles_of_release_0_1():
    pytest.importorskip("pyarrow")
    stored = pickle.loads(Path(__file__).with_name("release-0.1.pickle").read_bytes())
    items = stored["items"]
    assert all(str(item).startswith(stored["printed"][name]) for name, item in items.items())
    for name in ("fit", "cre"):
        np.testing.assert_allclose(items[name].predict(stored["data"]), items[name].fittedvalues, atol=1e-10)
    again = items["fit"].summary(bsmethod=Wild(dependence=True), R=4, rng=1)
    np.testing.assert_allclose(again.draws, items["wild"].draws, atol=1e-2)  # the optima are flat
    for name in ("wild", "debiased", "pairs"):
        assert (items[name].conf_int(method="studentized").diff(axis=1)["upper"] > 0).all()
