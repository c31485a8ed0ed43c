import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import sparse
from tabular_problems import published

ARRAYS = {name: getattr(published(), name) for name in ("transitions", "rewards", "costs", "limits", "gamma")}


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_file_is_solved_saved_and_drawn(cli, is_sparse):
    arrays = dict(ARRAYS)
    if is_sparse:
        rows = sparse.csr_array(arrays.pop("transitions").reshape(100, 20))
        arrays |= {f"transitions_{part}": getattr(rows, part) for part in ("data", "indices", "indptr")}
    np.savez_compressed("problem.npz", **arrays)
    result = cli(
        "solve", "problem.npz", "--epsilon", 1e-5, "--out", "answer.npz", "--plot", "a.svg", "--json"
    )
    assert result.status == 0 and result.json["value"] == pytest.approx(8.163863, abs=1e-5)
    assert np.load("answer.npz")["policy"].shape == (20, 5) and "proven gap" in Path("a.svg").read_text()
    assert "mathdefault" not in "".join(ElementTree.parse("a.svg").getroot().itertext())
    assert cli("solve", "problem.npz", "--max-iterations", 1).status == 3


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"costs": np.array([{}])}, "pickle"),
        ({"gama": 0.9}, "did you mean 'gamma'"),
        ({"limits": [-99]}, "limits[0]"),
        ({"gamma": 1}, "gamma"),
    ],
)
def test_a_bad_file_gets_one_line(refused, change, says):
    np.savez("problem.npz", **ARRAYS | change)
    assert says in refused("solve", "problem.npz")


def test_a_file_that_is_cut_short_or_claims_a_huge_array_is_refused(refused):
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("rewards.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        )
    assert "80 GB, past the limit of 2 GB" in refused("solve", "huge.npz")
    Path("cut.npz").write_bytes(Path("huge.npz").read_bytes()[:50])
    assert "not a whole .npz" in refused("solve", "cut.npz")


@pytest.mark.parametrize(("criterion", "value"), [({"horizon": 4}, 4), ({"average": True}, 1)])
def test_a_file_may_hold_a_mask_and_a_criterion(cli, criterion, value):
    tables = {"transitions": np.ones((1, 2, 1)), "rewards": [[1, 2]], "costs": [[0, 0]], "limits": 1}
    np.savez("problem.npz", **tables, allowed=[[True, False]], **criterion)
    assert cli("solve", "problem.npz", "--out", "answer.npz", "--json").json["value"] == value
    assert np.load("answer.npz")["occupancy"].sum() == value
