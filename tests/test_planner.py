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


def test_uncoded_is_best_when_placement_is_still_to_pay_or_the_link_is_fast():
    assert plan("shared", "--upload")["recommended"]["scheme"] == "uncoded"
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
