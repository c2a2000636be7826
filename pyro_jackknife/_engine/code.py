"""Write LLVM text: arithmetic on single numbers or on vectors, for both native targets."""

import itertools
import struct

from .._errors import UnsupportedError
from .jit import simd_width, vector_function
from .tracing.rules import LIBRARY_CALLS

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTEGER = {"shift": "ashr", **{op: op for op in ("add", "sub", "mul", "and", "or", "xor")}}
_PREDICATES = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq"), "ne": ("une", "ne")}
_INTRINSICS = {"abs": "fabs", "round": "rint", **{o: o for o in ("sqrt", "floor", "ceil", "trunc")}}
_SCALARS = {float: "double", int: "i64", bool: "i1"}


class Code:
    """Accumulates the text of one function, whose values hold `width` numbers each."""

    def __init__(self, width: int) -> None:
        self.width, self.block = width, "entry"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.types = {k: t if width == 1 else f"<{width} x {t}>" for k, t in _SCALARS.items()}
        self.real = self.types[float]
        self._numbers = itertools.count()

    def let(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def enter(self, label: str) -> None:
        self.do(f"br label %{label}")
        self.begin(label)

    def branch(self, condition: str, otherwise: str) -> None:
        onward = self.label()
        self.do(f"br i1 {condition}, label %{onward}, label %{otherwise}")
        self.begin(onward)

    def call(self, result: str, name: str, *args: tuple[str, str]) -> str:
        self.declarations.add(f"declare {result} @{name}({', '.join(t for t, _ in args)})")
        text = f"call {result} @{name}({', '.join(f'{t} {value}' for t, value in args)})"
        if result == "void":
            self.do(text)
            return ""
        return self.let(text)

    def literal(self, value: float) -> str:
        scalar = _SCALARS[type(value)]
        text = "0x" + struct.pack(">d", value).hex() if scalar == "double" else str(int(value))
        return text if self.width == 1 else f"splat ({scalar} {text})"

    def splat(self, scalar: str, value: str) -> str:
        if self.width == 1:
            return value
        vector = f"<{self.width} x {scalar}>"
        first = self.let(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.let(f"shufflevector {vector} {first}, {vector} poison, {mask}")

    def _join(self, scalars: list[str]) -> str:
        vector = "splat (double 0.5)"  # spare lanes hold a value that no function is slow on
        for i, scalar in enumerate(scalars):
            text = f"<{simd_width()} x double> {vector}, double {scalar}, i32 {i}"
            vector = self.let(f"insertelement {text}")
        return vector

    def _split(self, vector: str, count: int) -> list[str]:
        text = f"extractelement <{simd_width()} x double> {vector}"
        return [self.let(f"{text}, i32 {i}") for i in range(count)]

    def _scalar_call(self, name: str, args: list[str]) -> str:
        return self.call("double", name, *[("double", a) for a in args])

    def _vector_call(self, symbol: str, args: list[str]) -> str:
        vector = f"<{simd_width()} x double>"
        return self.call(vector, symbol, *[(vector, a) for a in args])

    def _shuffle(self, a: str, b: str, width: int, places: range) -> str:
        vector = f"<{width} x double>"
        mask = f"<{len(places)} x i32> <{', '.join(f'i32 {i}' for i in places)}>"
        return self.let(f"shufflevector {vector} {a}, {vector} {b}, {mask}")

    def _by_registers(self, op: str, args: list[str]) -> str:
        """A library call on a vector, which may take several registers."""
        width = simd_width()
        symbol = vector_function(op, len(args))
        parts = []
        for first in range(0, self.width, width):
            own = [self._shuffle(a, a, self.width, range(first, first + width)) for a in args]
            if symbol:
                parts.append(self._vector_call(symbol, own))
            else:
                lanes = zip(*[self._split(a, width) for a in own], strict=True)
                parts.append(self._join([self._scalar_call(op, list(lane)) for lane in lanes]))
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self._shuffle(a, b, width, range(2 * width)) for a, b in pairs]
            width *= 2
        return parts[0]

    def _library_call(self, op: str, args: list[str]) -> str:
        if self.width == 1:
            return self._scalar_call(op, args)
        return self._by_registers(op, args)

    def operation(self, op: str, kind: type, args: list[str]) -> str:
        """`op` on values of a kind; only the condition of a `select` is of another."""
        t, bits, a, b = self.types[kind], self.types[bool], args[0], args[-1]
        if op in _FLOAT and kind is float:
            return self.let(f"{_FLOAT[op]} contract {t} {a}, {b}")
        if op in _INTEGER and kind is not float:
            return self.let(f"{_INTEGER[op]} {t} {a}, {b}")
        if op == "neg":
            return self.let(f"fneg {t} {a}")
        if op == "select":
            return self.let(f"select {bits} {a}, {t} {args[1]}, {t} {b}")
        if op in _PREDICATES:
            real, whole = _PREDICATES[op]
            return self.let(f"{f'fcmp {real}' if kind is float else f'icmp {whole}'} {t} {a}, {b}")
        if op in ("maximum", "minimum") and kind is float:
            # A NaN on either side wins, as it does in torch.
            wins = self.let(f"fcmp {'ogt' if op == 'maximum' else 'olt'} {t} {a}, {b}")
            best = self.let(f"select {bits} {wins}, {t} {a}, {t} {b}")
            return self.let(
                f"select {bits} {self.let(f'fcmp uno {t} {a}, {a}')}, {t} {a}, {t} {best}"
            )
        if op in ("maximum", "minimum"):
            wins = self.let(f"icmp {'sgt' if op == 'maximum' else 'slt'} {t} {a}, {b}")
            return self.operation("select", kind, [wins, a, b])
        if op in _INTRINSICS:
            suffix = "f64" if self.width == 1 else f"v{self.width}f64"
            return self.call(t, f"llvm.{_INTRINSICS[op]}.{suffix}", (t, a))
        if op in LIBRARY_CALLS:
            return self._library_call(op, args)
        raise UnsupportedError(f"the native engine has no {op} of {kind.__name__} values")

    def cast(self, value: str, source: type, target: type) -> str:
        t = self.types[source]
        if target is bool:
            test = "fcmp une" if source is float else "icmp ne"
            return self.let(f"{test} {t} {value}, zeroinitializer")
        how = {(bool, int): "zext", (bool, float): "uitofp", (int, float): "sitofp"}
        cast = self.let(
            f"{how.get((source, target), 'fptosi')} {t} {value} to {self.types[target]}"
        )
        return self.let(f"freeze {self.types[target]} {cast}")  # a NaN would leave it undefined
