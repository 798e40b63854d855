"""What `cdcctl plan` shows of designs and of predictions."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from cdcnet.base.text import counted
from cdcnet.base.units import show_r, show_size
from cdcnet.cli import display
from cdcnet.coding import schemes
from cdcnet.coding.planner import link
from cdcnet.coding.planner.choice import MOST_WEIGHED_JOBS
from cdcnet.coding.planner.conditions import Conditions
from cdcnet.coding.planner.cost import Prediction
from cdcnet.coding.schemes import show_count
from cdcnet.model.design import DesignSpec, Labels

_WIDEST_RATIO = 13
_MOST_DIGITS = 6
_BEST_FEW = 5


def describe(spec: DesignSpec, each_share: bool) -> dict[str, Any]:
    size = schemes.figures(spec)
    ratio = spec.shares or sorted(set(size.shares))
    total = sum(size.shares)
    described = {
        "scheme": spec.scheme,
        "workers": spec.workers,
        "r": spec.r,
        "load": float(size.load),
        "load_exact": str(size.load),
        "files": size.files,
        "groups": size.groups,
        "share_ratio": ":".join(map(str, ratio)) if len(set(ratio)) > 1 else "equal",
        "runnable": size.is_buildable,
        "survives": spec.copies - 1,
    }
    if each_share:
        described["shares"] = [share / total for share in size.shares]
        described["holds"] = list(map(float, size.held))
        fair = [spec.exact_r * weight / sum(spec.weights) for weight in spec.weights]
        errors = [abs(held / due - 1) for held, due in zip(size.held, fair, strict=True)]
        described["weight_error"] = float(max(errors))
    if spec.labels.zones and size.unheld:
        described["cross_zone_load"] = sum(link.zone_imports(size, spec, coding=False))
    return described


def _short(text: str) -> str:
    """Odd weights give ratios of a dozen digits."""
    return text if len(text) <= _WIDEST_RATIO else "…"


def print_designs(designs: Sequence[dict[str, Any]], labels: Labels) -> None:
    columns: dict[str, Callable[[dict[str, Any]], str]] = {
        "scheme": lambda design: design["scheme"],
        "r": lambda design: show_r(design["r"]),
        "L": lambda design: _short(design["load_exact"]),
        "": lambda design: f"{design['load']:.4f}",
        "N": lambda design: show_count(design["files"], _MOST_DIGITS),
        "G": lambda design: show_count(design["groups"], _MOST_DIGITS),
        "shares": lambda design: _short(design["share_ratio"]),
    }
    if labels.weights:
        columns["off by"] = lambda design: f"{design['weight_error']:.0%}"
    if labels.zones:
        columns["crossing"] = lambda design: f"{design.get('cross_zone_load', 1):.0%}"
    columns[" "] = lambda design: "" if design["runnable"] else "too large"
    click.echo(display.table_of(columns, designs))


def print_workers(spec: DesignSpec, design: dict[str, Any]) -> None:
    """How closely the design meets the weights."""
    rows = [
        (worker, f"{weight * spec.r / sum(spec.weights):.1%}", f"{held:.1%}", f"{share:.1%}")
        for worker, (weight, held, share) in enumerate(
            zip(spec.weights, design["holds"], design["shares"], strict=True), 1
        )
    ]
    click.echo("\n" + display.table(["worker", "by its weight", "holds", "reduces"], rows))


def print_predictions(
    predictions: Sequence[Prediction], best: Prediction, baseline: Prediction, shows_all: bool
) -> None:
    """The recommended plan, then the others by their time, and `uncoded` to compare with."""
    ranked = sorted(
        predictions, key=lambda plan: (plan != best, not plan.runnable, plan.total_seconds)
    )
    shown = ranked if shows_all else ranked[:_BEST_FEW]
    columns: dict[str, Callable[[Prediction], str]] = {
        "scheme": lambda plan: plan.scheme,
        "r": lambda plan: show_r(plan.r),
        "transport": lambda plan: plan.transport,
        "time": lambda plan: _show_seconds(plan.total_seconds),
        "gain": lambda plan: f"{baseline.total_seconds / plan.total_seconds:.1f}x",
        "limit": lambda plan: _show_seconds(plan.limit_seconds),
        "sent": lambda plan: show_size(plan.network_bytes.total),
        "storage": lambda plan: show_size(plan.storage_bytes),
        "": lambda plan: "" if plan.runnable else "too large",
    }
    advice = f"--scheme {best.scheme} --r {show_r(best.r)} --transport {best.transport}"
    click.echo(f"Recommended: {advice}{'' if best.coding or best.r == 1 else ' --no-coding'}\n")
    click.echo(display.table_of(columns, shown if baseline in shown else [*shown, baseline]))
    click.echo("\nThe gain is in time, over uncoded. The limit is the link's, for one shuffle.")
    if len(shown) < len(ranked):
        click.echo(f"These are the best of {len(ranked):,} plans; --all shows the rest.")


def print_way_in_and_out(best: Prediction, on: Conditions, pays_from: int | None) -> None:
    placing = "upload" if on.origin == "client" else "place"
    each_job = _show_seconds(best.seconds + best.output_seconds)
    click.echo(
        f"The best takes {_show_seconds(best.place_seconds)} to {placing} the input, and then "
        f"{each_job} for {'each of ' if on.jobs > 1 else ''}{counted(on.jobs, 'job')}."
    )
    if pays_from is None:
        click.echo(f"Coding does not pay here, even with {MOST_WEIGHED_JOBS:,} jobs on one put.")
    else:
        click.echo(f"Coding pays from {counted(pays_from, 'job')} on one put.")


def _show_seconds(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds < 999.5 else f"{seconds:,.0f} s"
