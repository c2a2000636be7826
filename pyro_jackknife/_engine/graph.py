"""A graph of scalar operations, in which equal nodes are shared and structural zeros fold away."""

from collections.abc import Iterable
from typing import Any

MAX_NODES = 150_000

ZERO, ONE = 0, 1
"""Constants that the code's structure put there, such as an identity matrix. A literal 0.0 is
another node, which never folds in a product: 0 times infinity has to stay NaN."""

LEAVES = ("constant", "input")
COMPARISONS = ("lt", "le", "eq", "ne")
_COMMUTATIVE = ("add", "mul", "eq", "ne", "and", "or", "xor", "maximum", "minimum")


class UnsupportedError(NotImplementedError):
    """The native engine cannot run this step; the torch engine may."""


class Graph:
    """Nodes are integers, in an order that can be evaluated. Kinds are float, int and bool."""

    def __init__(self) -> None:
        self.nodes: list[tuple] = [("constant", 0.0), ("constant", 1.0)]
        self.kinds: list[type] = [float, float]
        self._known: dict[tuple, int] = {("constant", "1.0", float): ONE}

    def _add(self, key: tuple, node: tuple, kind: type) -> int:
        found = self._known.get(key)
        if found is None:
            found = self._known[key] = len(self.nodes)
            if found > MAX_NODES:
                raise UnsupportedError(f"the step has over {MAX_NODES:,} scalar operations")
            self.nodes.append(node)
            self.kinds.append(kind)
        return found

    def constant(self, value: Any) -> int:
        return self._add(("constant", repr(value), type(value)), ("constant", value), type(value))

    def input(self, group: str, name: str, index: int) -> int:
        node = ("input", group, name, index)
        return self._add(node, node, float)

    def cast(self, a: int, kind: type) -> int:
        if self.kinds[a] is kind:
            return a
        if self.nodes[a][0] == "constant":
            value = kind(self.nodes[a][1])
            return ZERO if kind is float and value == 0 else self.constant(value)
        return self._add(("cast", a, kind), ("cast", a), kind)

    def apply(self, op: str, kind: type, *args: int) -> int:
        """The node `op(*args)`, computed in `kind`."""
        if op == "select":
            args = (self.cast(args[0], bool), self.cast(args[1], kind), self.cast(args[2], kind))
        else:
            args = tuple([a if self.kinds[a] is kind else self.cast(a, kind) for a in args])
            if op in _COMMUTATIVE and args[0] > args[1]:
                args = args[::-1]
        folded = self._fold(op, args)
        if folded is not None:
            return folded
        node = (op, *args)
        return self._add(node, node, bool if op in COMPARISONS else kind)

    def _fold(self, op: str, args: tuple[int, ...]) -> int | None:
        a, b = args[0], args[-1]
        if op == "mul":
            return ZERO if a == ZERO else b if a == ONE else None
        if op == "add":
            return b if a == ZERO else None
        if op == "sub":
            return a if b == ZERO else self.apply("neg", float, b) if a == ZERO else None
        if op == "div":
            return a if a == ZERO or b == ONE else None
        if op in ("neg", "sqrt", "abs"):
            return ZERO if a == ZERO else None
        if op == "select":
            if self.nodes[a][0] == "constant":
                return args[1] if self.nodes[a][1] else b
            return b if args[1] == b else None
        if op in COMPARISONS and self.nodes[a][0] == self.nodes[b][0] == "constant":
            return self.constant(getattr(self.nodes[a][1], f"__{op}__")(self.nodes[b][1]))
        return None

    def operands(self, node: int) -> tuple[int, ...]:
        return () if self.nodes[node][0] in LEAVES else self.nodes[node][1:]

    def needed(self, roots: Iterable[int]) -> list[int]:
        """The nodes that `roots` depend on, each after its operands, depth first."""
        order: list[int] = []
        seen: set[int] = set()
        stack = [(root, False) for root in roots][::-1]
        while stack:
            node, ready = stack.pop()
            if ready:
                order.append(node)
            elif node not in seen:
                seen.add(node)
                stack.append((node, True))
                stack.extend((a, False) for a in self.operands(node)[::-1] if a not in seen)
        return order
