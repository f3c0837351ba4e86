"""Prints a plan, with one line for each node and the bodies of loops indented."""

from collections.abc import Iterable, Iterator, Sequence

from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import Kind, Loop, Node, ancestors, operation
from kfjax._compiler.graph.plan import Plan


def show(plan: Plan) -> str:
    """Return the plan as text. A star marks a value that differs between the members."""
    printer = _Printer([*plan.inputs, *everything(plan.outputs)])
    body = printer.lines(ancestors(plan.outputs, lambda _: False))
    inputs = ", ".join(map(printer.typed, plan.inputs))
    return "\n".join([f"inputs {inputs}", *body, f"return {printer.listed(plan.outputs)}"])


class _Printer:
    def __init__(self, nodes: Iterable[Node]) -> None:
        named = (x for x in dict.fromkeys(nodes) if x.kind not in (Kind.CALL, Kind.CONSTANT))
        self.numbers = {node: number for number, node in enumerate(named)}

    def name(self, node: Node) -> str:
        if node.kind is Kind.CONSTANT:
            return f"constant{list(node.shape)}" if node.shape else str(node.detail)
        return f"%{self.numbers.setdefault(node, len(self.numbers))}"

    def listed(self, nodes: Iterable[Node]) -> str:
        return ", ".join(map(self.name, nodes))

    def typed(self, node: Node) -> str:
        shape = list(node.shape) if node.shape else ""
        return f"{self.name(node)}: {node.dtype}{shape}{'*' * node.varies}"

    def lines(self, nodes: Sequence[Node]) -> Iterator[str]:
        for node in nodes:
            tests = sorted(f"{'' if x.side else 'not '}{self.name(x.flag)}" for x in node.guard)
            guard = f"  if {' and '.join(tests)}" if tests else ""
            if node.kind is Kind.LOOP:
                loop = node.detail
                steps = f"{loop.length} steps" if loop.length else "while its first carry holds"
                yield f"{self.name(node)} = loop, {steps}{', in reverse' * loop.reverse}{guard}"
                yield from (f"    {line}" for line in self._body(loop))
            elif node.kind not in (Kind.CALL, Kind.CONSTANT, Kind.INPUT):
                yield f"{self.typed(node)} = {self._expression(node)}{guard}"

    def _body(self, loop: Loop) -> Iterator[str]:
        for node, (start, _) in loop.carry.items():
            yield f"{self.typed(node)} = carry from {self.name(start)}"
        for node, (sequence, place) in loop.rows.items():
            index = ", ".join(["step", *map(str, place)])
            yield f"{self.typed(node)} = {self.name(sequence)}[{index}]"
        yield from self.lines(loop.changing())
        for node, (_, following) in loop.carry.items():
            yield f"next {self.name(node)} = {self.name(following)}"

    def _expression(self, node: Node) -> str:
        name, args = operation(node)
        if node.kind is Kind.ENTRY:
            return f"{self.name(args[0])}{list(node.detail)}"
        if node.kind in (Kind.FINAL, Kind.RECORD):
            return f"{node.kind.name.lower()} {self.name(node.detail)} of {self.name(args[0])}"
        return f"{name or node.kind.name.lower()} {self.listed(args)}".rstrip()
