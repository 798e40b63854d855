import sys

import click

from cdcnet.base.errors import InputError
from cdcnet.base.units import parse_size
from cdcnet.cli import flags, job_flags
from cdcnet.client.offline import write_generated
from cdcnet.formats import GENERATED_BY_DEFAULT, format_by_extension, open_generator


@click.command("gen", epilog="Example: cdcctl gen input.dat --format terasort --records 1000000")
@click.argument("output", type=flags.PATH)
@click.option(
    "--format",
    "name",
    metavar="FORMAT",
    help="kv16 (the default), terasort or fixed:SIZE:KEY_OFFSET:KEY_LENGTH.",
)
@click.option("--records", type=click.IntRange(0), help="How many records.")
@click.option("--size", metavar="SIZE", help="Or how many bytes, rounded down to whole records.")
@click.option(
    "--seed",
    type=job_flags.type_of("seed"),
    default=0,
    help="Default: 0, with which terasort is TeraGen's output.",
)
def command(
    output: str, name: str | None, records: int | None, size: str | None, seed: int
) -> None:
    """Write benchmark records."""
    generator = open_generator(name or format_by_extension(output) or GENERATED_BY_DEFAULT)
    if size is not None and records is None:
        records = parse_size(size) // generator.record_bytes
    elif size is not None or records is None:
        raise InputError("give either --records or --size")
    write_generated(sys.stdout.buffer if output == "-" else output, generator, records, seed)
