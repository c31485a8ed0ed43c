from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import tables


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "DOCS", tmp_path)
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


def test_a_row_replaces_the_one_with_its_keys_and_leaves_the_others(data):
    for seed, value in (2, 20), (1, 10), (2, 21):
        tables.record("runs", {"seed": seed, "return": value}, ("seed",))
    assert tables.read("runs") == [{"seed": 1, "return": 10}, {"seed": 2, "return": 21}]


def test_a_table_is_not_read_while_it_is_half_written(data):
    with ThreadPoolExecutor(1) as pool:
        with tables._lock(), open(data / "runs.csv", "w") as file:
            print("seed\n1", file=file, flush=True)
            reading = pool.submit(tables.read, "runs")
            wait([reading], timeout=0.2)
            print("2", file=file, flush=True)
        assert reading.result() == [{"seed": 1}, {"seed": 2}]
