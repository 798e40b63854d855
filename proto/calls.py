"""A service is a Protocol, and each of its methods is a call. This turns those into frames.

An async method is a request with a reply, and any other is a post. What comes is checked against
the method's annotations, bounds included. A `memoryview` that is last among the arguments, or in a
`Chunk`, travels as the frame's body, and is never copied.
"""

from collections.abc import Callable
from functools import cached_property
from inspect import iscoroutinefunction, signature
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from cdcnet.base.errors import ProtocolError
from cdcnet.model.requests import Failure
from cdcnet.proto.framing import Frame
from cdcnet.proto.messages import Chunk

Function = TypeVar("Function", bound=Callable[..., Any])

_FAILURE = "failure"


def urgent(function: Function) -> Function:
    """The call and its reply overtake what waits to be sent on their link."""
    vars(function)["is_urgent"] = True
    return function


def checked(content: object, kind: Any) -> Any:
    """No type that a call carries is recursive or open-ended, which bounds the nesting."""
    try:
        return msgspec.convert(content, kind, builtin_types=(bytes,))
    except (ValueError, TypeError, OverflowError) as error:
        raise ProtocolError(f"the peer sent a malformed frame: {error!r:.200}") from None


def failure_frame(failure: Failure) -> Frame:
    return Frame(_FAILURE, failure)


class Method:
    def __init__(self, service: type, function: Callable[..., Any]) -> None:
        self.service = service
        self.name = function.__name__
        self.is_post = not iscoroutinefunction(function)
        self.is_urgent = "is_urgent" in vars(function)
        self._function = function
        self._has_body = "body" in function.__annotations__
        self._returns = function.__annotations__["return"]

    @cached_property
    def _arguments(self) -> type[Struct]:
        """A process makes only a few kinds of call, so each is compiled when it is first used."""
        _, *parameters = signature(self._function).parameters.values()
        fields: list[Any] = [
            (one.name, one.annotation, *[one.default] * (one.default is not one.empty))
            for one in parameters
        ]
        return msgspec.defstruct(self.name, fields, array_like=True, forbid_unknown_fields=True)

    def request(self, *arguments: Any, **named: Any) -> Frame:
        values = msgspec.structs.astuple(self._arguments(*arguments, **named))
        if self._has_body:
            return Frame(self.name, (*values[:-1], b""), body=values[-1])
        return Frame(self.name, values)

    def arguments_in(self, frame: Frame) -> tuple[Any, ...]:
        if frame.body and not self._has_body:
            raise ProtocolError("the peer sent a body with a call that takes none")
        values = msgspec.structs.astuple(checked(frame.content, self._arguments))
        return (*values[:-1], frame.body) if self._has_body else values

    def reply(self, result: Any) -> Frame:
        if self._returns is Chunk:
            return Frame("", result.is_compressed, body=result.body)
        return Frame("", result)

    def result_in(self, frame: Frame) -> Any:
        """Raises the error that the reply carries."""
        if frame.name == _FAILURE:
            raise checked(frame.content, Failure).error()
        if self._returns is Chunk:
            return Chunk(checked(frame.content, bool), frame.body)
        return checked(frame.content, self._returns)


def methods_of(*services: type) -> dict[str, Method]:
    """A method's name is its name on the wire."""
    return {
        name: Method(service, function)
        for whole in services
        for service in whole.__mro__
        if service.__module__ == whole.__module__
        for name, function in vars(service).items()
        if not name.startswith("_")
    }
