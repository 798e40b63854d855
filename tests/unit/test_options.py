"""Each option is written once, and both the API and cdcctl check it by that."""

import click
import pytest

from cdcnet import InputError
from cdcnet.cli import put
from cdcnet.cli.sort import command
from cdcnet.client.keywords import SortArguments
from cdcnet.client.options import parse_options
from cdcnet.model.options import OPTIONS


def parsed(**given):
    return parse_options(given, SortArguments, "sort")


def from_flags(*words):
    flags = command.make_context("sort", list(words)).params
    return parsed(**{name: value for name, value in flags.items() if name in OPTIONS})


def test_every_option_is_a_keyword_and_a_flag_with_the_same_default():
    assert {"append", *SortArguments.__annotations__} == set(OPTIONS)
    assert set(OPTIONS) <= {parameter.name for parameter in command.params + put.command.params}
    assert from_flags() == parsed()


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("multicast_ttl", 1, 255), ("threads", 1, 256), ("parts", 1, 10_000), ("seed", 0, 2**60 - 1)],
)
def test_both_have_the_same_range(name, least, most):
    flag = f"--{name.replace('_', '-')}"
    for value in (least, most):
        assert from_flags(flag, str(value)) == parsed(**{name: value})
    assert parsed(**{name: least}) != parsed(**{name: most})
    for value in (least - 1, most + 1):
        with pytest.raises(InputError, match=f"{name} must be a whole number from {least} to "):
            parsed(**{name: value})
        with pytest.raises(click.BadParameter, match="not in the range"):
            from_flags(flag, str(value))


def test_what_users_write_becomes_one_typed_value():
    options = parsed(by=2, null={"NA"}, reverse=1, r="16/3", shares=3, size="1kB")
    assert (options.reading.by, options.reading.null) == (("2",), ("NA",))
    assert options.reading.reverse is True and options.size == 1000
    assert (options.settings.r, options.settings.shares) == (16 / 3, (3,))

    assert parsed(no_header=True).reading.header_row == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"decimal": ";"}, "one of ',', '.'"),
        ({"schedule": []}, "schedule must be one of"),
        ({"coding": "no"}, "True or False"),
        ({"shares": [1, -1]}, "small whole numbers"),
        ({"by": [None]}, "a string, a number, or a list"),
        ({"rate": "1mbit"}, "go together"),
        ({"transport": "post"}, "no transport 'post'"),
        ({"no_header": True, "header_row": 2}, "contradict"),
    ],
)
def test_a_wrong_value_is_refused_by_its_name(given, message):
    with pytest.raises(InputError, match=message):
        parsed(**given)
