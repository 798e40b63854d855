import pytest

from harness import cdcctl, cdcctl_json


def plan(network, *more, workers=16):
    return cdcctl_json(
        "plan",
        "--workers",
        workers,
        "--size",
        "1.2GB",
        "--network",
        network,
        "--rate",
        "100mbit",
        *more,
    )


def test_one_design_and_all_of_them():
    design = cdcctl_json("plan", "--workers", 16, "--scheme", "flcd", "--r", 7)
    assert (design["load"], design["files"], design["groups"]) == (7 / 78, 288, 288)
    assert design["shares"] == [1 / 26] * 6 + [1 / 13] * 10
    rows = [line.split() for line in cdcctl("plan", "--workers", 16).out.splitlines()]
    assert ["flcd", "5", "15/88", "0.1705", "324", "324", "2:3"] in rows
    assert len(rows) == 1 + 1 + 7 + 3 + 16


@pytest.mark.parametrize(
    ("network", "limits"),
    [("switched", (5.9, 3.9, 3.9)), ("shared", (94, 54, 9.0)), ("uplink", (5.9, 3.9, 0.64))],
)
def test_the_link_limits(network, limits):
    found = {
        (p["scheme"], p["r"], p["transport"]): p["limit_seconds"]
        for p in plan(network)["predictions"]
    }
    chosen = [
        found["uncoded", 1, "fanout"],
        found["flcd", 7, "fanout"],
        found["flcd", 7, "multicast"],
    ]
    assert chosen == pytest.approx(limits, rel=0.012)


def test_the_recommendation_follows_the_network():
    best = plan("shared")["recommended"]
    assert (best["transport"], best["storage_bytes"]) == (
        "multicast",
        best["r"] * 1_200_000_000,
    ) and best["r"] >= 7
    assert plan("switched")["recommended"]["transport"] == "fanout"
    assert plan("shared", "--no-multicast")["recommended"]["transport"] == "fanout"
    assert plan("shared", "--max-r", 3)["recommended"]["r"] == 3


def test_the_whole_way_is_counted():
    """On a shared link, n jobs send 1 + nL times the data, and uncoded ones 1 + n."""

    def sent(*flags, scheme="flcd", r=7):
        found = plan("shared", *flags)["predictions"]
        transport = "multicast" if r > 1 else "fanout"
        (one,) = (
            p for p in found if (p["scheme"], p["r"], p["transport"]) == (scheme, r, transport)
        )
        return [size / 1.2e9 for size in one["network_bytes"].values()]

    load = pytest.approx(7 / 78, rel=0.2)
    assert sent("--upload") == [1, load, 1, pytest.approx(2.1, abs=0.02)]
    assert sent("--jobs", 1) == [1, load, load, pytest.approx(1.2, abs=0.02)]
    assert sent("--jobs", 10, "--copies", 1)[-1] == pytest.approx(2, rel=0.06)
    assert sent("--jobs", 10, "--copies", 1, scheme="uncoded", r=1)[-1] == pytest.approx(
        10.4, rel=0.01
    )


def test_it_says_after_how_many_jobs_coding_pays():
    assert plan("shared", "--upload")["coding_pays_from_jobs"] == 1
    assert plan("shared", "--from-workers")["coding_pays_from_jobs"] == 2
    assert plan("switched", "--jobs", 5)["coding_pays_from_jobs"] is None
    assert plan("shared", "--jobs", 5, "--no-multicast")["coding_pays_from_jobs"] is None
    flags = ["--workers", 16, "--size", "1GB", "--network", "shared", "--rate", "10mbit"]
    printed = cdcctl("plan", *flags, "--from-workers", "--jobs", 3, "--copies", 1).out
    assert "Coding pays from 2 jobs on one put." in printed
    assert max(map(len, printed.splitlines())) <= 80


def test_slow_multicast_is_not_recommended():
    assert plan("shared", "--multicast-rate", "6mbit")["recommended"]["transport"] == "fanout"


def test_uncoded_is_best_when_placement_is_still_to_pay_or_the_link_is_fast():
    assert plan("shared", "--upload", "--no-multicast")["recommended"]["scheme"] == "uncoded"
    fast = cdcctl_json(
        "plan", "--workers", 16, "--size", "100GB", "--network", "switched", "--rate", "100gbit"
    )
    assert fast["recommended"]["scheme"] == "uncoded"


def test_thousands_of_workers_by_formula():
    result = plan("shared", workers=3000)
    assert len(result["predictions"]) > 10_000 and result["recommended"]["r"] <= 3
    assert (
        cdcctl_json("plan", "--workers", 3000, "--scheme", "flcd", "--r", 1500)["files"] == 2**1500
    )
