"""Why a job sent fewer bytes than a plain shuffle would. The three factors multiply."""

from typing import NamedTuple

from cdcnet.model.report import Report
from cdcnet.net import transports


class Gains(NamedTuple):
    replication: float
    compression: float
    coding: float  # less all padding, headers and repairs


def gains_of(report: Report) -> Gains:
    if not report.plain_bytes:
        return Gains(1, 1, 1)
    uncoded_bytes = sum(report.partition_bytes) * report.load.uncoded
    lacked_bytes = report.plain_bytes * report.compression + report.random_key_bytes
    saves = report.coding and transports.find(report.transport).crosses_once and report.r > 1
    return Gains(
        uncoded_bytes / lacked_bytes if report.r > 1 else 1,
        report.compression,
        report.plain_bytes / report.wire_bytes if saves else 1,
    )
