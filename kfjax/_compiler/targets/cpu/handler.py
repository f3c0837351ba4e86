"""The one function that XLA calls for all kernels, and the list in which it finds them.

XLA can't forget a target, so a kernel that had its own could never be freed. Instead a call's
table names its kernel. Each executable takes that kernel's slot as its state, and hands it back
when it is destroyed, so the slot counts the executables that may still run the code.
"""

import enum

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition, byte_array, define, variable
from kfjax._compiler.ir.machine import Processor, c_name
from kfjax._compiler.ir.values import Value
from kfjax._compiler.targets.cpu import runtime
from kfjax._compiler.targets.cpu.interface import OFFSETS, Requests, field
from kfjax._compiler.targets.cpu.runtime import Number, symbol, word

HANDLER, ENLIST, TYPE_ID, TYPE_INFO = "handler", "enlist", "type_id", "type_info"

_ASKS_FOR_METADATA, _INSTANTIATE, _FAILED_PRECONDITION = 1, 0, 9
_MISSING = (
    b"This executable needs machine code of kfjax's that this process doesn't have. "
    b"Lower the function again, or compile it with KFJAX_BACKEND=portable.\0"
)


class Slot(enum.IntEnum):
    """A kernel's words in the list. They stay for good, since another thread may be searching."""

    NEXT = 0
    NAME = 1  # two words
    ENTRY = 3  # null without code
    USERS = 4


def functions(processor: Processor, version: tuple[int, ...]) -> list[Definition]:
    """What all kernels share. The handler declares that version of XLA's interface."""
    data = [
        byte_array("missing", _MISSING),
        variable("newest", "internal global ptr null"),
        variable(TYPE_ID, "global i64 0"),
        variable(TYPE_INFO, "global {i64, ptr, ptr} {i64 24, ptr null, ptr @hand_back}"),
    ]
    own = _handler(version), _instantiate(), _call(), _hand_back(), _enlist()
    return [*data, *own, *runtime.functions(processor)]


def _handler(version: tuple[int, ...]) -> Definition:
    code = Code(HANDLER, (POINTER, 1))
    frame, null = code.parameters[0], code.constant(0, POINTER)
    extension = field(frame, "CallFrame.extension_start")

    def asks() -> Value:
        kind = field(extension, "Metadata_Extension.extension_base.type", "i4")
        return kind.equals(_ASKS_FOR_METADATA)

    def describe() -> None:
        metadata = field(extension, "Metadata_Extension.metadata")
        names = "api_version.major_version", "api_version.minor_version", "traits"
        for name, number in zip(names, (*version, 0)):
            code.store(metadata.at(OFFSETS[f"Metadata.{name}"]), code.constant(number, "i4"))
        code.store(metadata.at(OFFSETS["Metadata.state_type_id"]), word(symbol(code, TYPE_ID), 0))

    def serve() -> Value:
        first = field(frame, "CallFrame.stage", "i4").equals(_INSTANTIATE)
        error = code.when(first, lambda: code.call("instantiate", frame, result=POINTER), null)
        return code.when(~first, lambda: code.call("call", frame, result=POINTER), error)

    asked = code.when(extension.differs(null), asks, code.constant(False, bool))
    code.when(asked, describe)
    return define(code, code.when(~asked, serve, null))


def _state(verb: str, requests: Requests, frame: Value, state: Value) -> Value:
    return requests.ask(
        f"State_{verb}",
        ctx=field(frame, "CallFrame.ctx"),
        stage=frame.code.constant(_INSTANTIATE, "i4"),
        type_id=symbol(frame.code, TYPE_ID),
        state=state,
    )


def _refuse(requests: Requests) -> Value:
    code = requests.api.code
    errc = code.constant(_FAILED_PRECONDITION, "i4")
    return requests.ask("Error_Create", message=symbol(code, "missing"), errc=errc)


def _count(slot: Value, change: int) -> None:
    slot.code.add_atomically(slot.at(8 * Slot.USERS), change, "seq_cst")


def _instantiate() -> Definition:
    code = Code("instantiate", (POINTER, 1))
    frame, null = code.parameters[0], code.constant(0, POINTER)
    requests, table = Requests(frame), runtime.table_of(frame)

    def look(link: Value, _: Value) -> tuple[Value, list[Value]]:
        slot = code.effect("load", [link], POINTER, detail="acquire")

        def is_another() -> Value:
            a, b = (word(slot, Slot.NAME + k).differs(word(table, Number.NAME + k)) for k in (0, 1))
            return a | b

        more = code.when(slot.differs(null), is_another, code.constant(False, bool))
        return more, [slot.at(8 * Slot.NEXT), slot]

    _, slot = code.repeat(look, [symbol(code, "newest"), null])

    def take() -> Value:
        _count(slot, 1)
        return _state("Set", requests, frame, slot)

    error = code.when(slot.differs(null), take, null)
    return define(code, code.when(slot.equals(null), lambda: _refuse(requests), error))


def _call() -> Definition:
    code = Code("call", (POINTER, 1))
    frame, null = code.parameters[0], code.constant(0, POINTER)
    requests = Requests(frame)

    def run() -> Value:
        entry = word(field(requests.args, "State_Get_Args.state"), Slot.ENTRY, POINTER)
        error = code.when(entry.equals(null), lambda: _refuse(requests), null)
        return code.when(
            entry.differs(null),
            lambda: code.call(runtime.EXECUTE, frame, entry, result=POINTER),
            error,
        )

    error = _state("Get", requests, frame, null)
    return define(code, code.when(error.equals(null), run, error))


def _hand_back() -> Definition:
    code = Code("hand_back", (POINTER, 1))
    _count(code.parameters[0], -1)
    return define(code)


def _enlist() -> Definition:
    """From the two words of a name to a new slot, or to null. One thread at a time may call it."""
    code = Code(ENLIST, (INDEX, 1), (INDEX, 1))
    slot = code.call(c_name("calloc"), max(Slot) + 1, 8, result=POINTER)
    newest = symbol(code, "newest")

    def link() -> None:
        code.store(slot.at(8 * Slot.NEXT), word(newest, 0, POINTER))
        for k, half in enumerate(code.parameters):
            code.store(slot.at(8 * (Slot.NAME + k)), half)
        code.effect("store", [slot, newest], detail="release")

    code.when(slot.differs(code.constant(0, POINTER)), link)
    return define(code, slot)
