"""The loop over groups and rows: call the step's kernel, weigh its lanes, and resample them.

It is compiled once for each `Shape`, and serves every step. Its table is that of any kernel
(see `launch`), whose entries after the header are a `Table`, and then the lists named there.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..arrays.routines import Routine
from ..jit import Compiled, simd_width
from ..launch import HEADER

WEIGHED, PASSED = -1, -2
"""In place of a row's slot: it is not stored; or, having no reading, is not even weighed."""


class Table(NamedTuple):
    """Addresses and counts. Arrays over rows have time as their first axis.

    There follow the step's own table; the bytes by which each of its addresses moves on in a row;
    and the source and the target of each stored array.
    """

    step: int
    """The step's kernel, or 0 if it has been run for the one row that there is."""
    groups: int
    lanes: int
    """Of a group."""
    given: int
    """The samples that the step reads."""
    moved: int
    """And that it writes."""
    scores: int
    flags: int
    """Above zero for a lane that broke down."""
    logs: int
    """The log weights."""
    prior: int
    """Those from before the row."""
    weights: int
    parents: int
    """Whole numbers, of which each group has one more than its lanes."""
    offsets: int
    """`(rows, groups)` uniform draws. A negative one marks a row with no reading."""
    slots: int
    """`(rows,)`: where each row is stored."""
    results: int
    """`(rows, groups, 4)`: the log of the total weight, its effective size, the lanes that were
    lost, and their greatest flag."""
    least: int
    """Of one number: the effective size below which a group is resampled."""
    lenient: int
    """Whether a row that leaves no lane any weight is undone."""


class Shape(NamedTuple):
    size: int
    """Of a sample."""
    entries: int
    """Of the step's table."""
    flagged: bool
    stored: tuple[int, ...]
    """The numbers for each lane, in each stored array."""


class _Writer(Routine):
    def __init__(self, shape: Shape) -> None:
        super().__init__(simd_width())
        self.shape = shape
        self.do(f"%own = alloca i64, i64 {HEADER + shape.entries}")
        self.table = Table(*(self.entry(HEADER + i) for i in range(len(Table._fields))))  # type: ignore[arg-type]
        self.lists = HEADER + len(Table._fields)
        self.count = str(self.table.lanes)
        self.vectors = self.whole("udiv", self.whole("add", self.count, self.width - 1), self.width)
        self.group = "0"

    def entry(self, index: int) -> str:
        return self.let(f"load i64, ptr {self.at('%table', 8 * index)}")

    def element(self, address: str | int, index: str | int, size: int = 1) -> str:
        pointer = self.let(f"inttoptr i64 {address} to ptr")
        return self.at(pointer, self.whole("mul", index, 8 * size))

    def lanes(self, address: str | int, size: int = 1) -> str:
        """The present group's part of an array over lanes."""
        return self.element(address, self.whole("mul", self.group, self.count), size)

    def number(self, op: str, a: str, b: str) -> str:
        return self.let(f"{op} double {a}, {b}")

    def scalar(self, name: str, *args: str) -> str:
        return self.call("double", name, *[("double", a) for a in args])

    def copy(self, target: str, source: str, size: int) -> None:
        length = self.whole("mul", self.count, 8 * size)
        arguments = (("ptr", target), ("ptr", source), ("i64", length), ("i1", "0"))
        self.call("void", "llvm.memcpy.p0.p0.i64", *arguments)

    @contextmanager
    def each_vector(self, totals: list[str]) -> Iterator[None]:
        """Over a group's lanes, by `read` and `write`. The next group may be another thread's."""
        steps = ", ".join(f"i64 {i}" for i in range(self.width))
        with self.repeat(self.vectors, [self.real] * len(totals), totals) as index:
            self.offset = self.whole("mul", index, self.bytes)
            left = self.whole("sub", self.count, self.whole("mul", index, self.width))
            self.live = self.let(f"icmp slt {self.types[int]} <{steps}>, {self.splat('i64', left)}")
            yield

    def _masked(self, pointer: str) -> tuple[tuple[str, str], ...]:
        return ("ptr", self.at(pointer, self.offset)), ("i32", "8"), (self.types[bool], self.live)

    def read(self, pointer: str, otherwise: float) -> str:
        spare = (self.real, self.literal(otherwise))
        name = f"llvm.masked.load.v{self.width}f64.p0"
        return self.call(self.real, name, *self._masked(pointer), spare)

    def write(self, pointer: str, value: str) -> None:
        name = f"llvm.masked.store.v{self.width}f64.p0"
        self.call("void", name, (self.real, value), *self._masked(pointer))

    def greatest(self, vector: str) -> str:
        return self.call("double", f"llvm.vector.reduce.fmax.v{self.width}f64", (self.real, vector))

    def total(self, vector: str) -> str:
        name = f"llvm.vector.reduce.fadd.v{self.width}f64"
        return self.call("double", name, ("double", "0.0"), (self.real, vector))

    def move(self, row: str) -> None:
        entries = self.shape.entries
        with self.when(self.whole("icmp ne", self.table.step, 0)):
            for i, value in enumerate(("1", self.entry(1), "0")):
                self.do(f"store i64 {value}, ptr {self.at('%own', 8 * i)}")
            with self.repeat(entries, [], []) as index:
                place = self.whole("mul", index, 8)
                first, stride = (
                    self.let(f"load i64, ptr {self.at(self.at('%table', 8 * at), place)}")
                    for at in (self.lists, self.lists + entries)
                )
                address = self.whole("add", first, self.whole("mul", stride, row))
                self.do(f"store i64 {address}, ptr {self.at(self.at('%own', 8 * HEADER), place)}")
            first = self.whole("mul", self.group, self.count)
            last = self.whole("add", first, self.count)
            step = self.let(f"inttoptr i64 {self.table.step} to ptr")
            self.do(f"call void {step}(ptr %own, i64 {first}, i64 {last}, ptr null)")

    def score(self, results: str) -> str:
        """Add the scores to the log weights, and give the greatest."""
        table = self.table
        none = self.literal(-float("inf"))
        zero = self.literal(0.0)
        logs, prior, scores, flags = map(
            self.lanes, (table.logs, table.prior, table.scores, table.flags)
        )
        totals = [none, zero, zero]
        with self.each_vector(totals):
            score = self.read(scores, 0.0)
            flag = self.read(flags, 0.0) if self.shape.flagged else zero
            lost = self.operation(
                "or", bool, [self.math("ne", score, score), self.math("lt", zero, flag)]
            )
            before = self.read(logs, -float("inf"))
            after = self.math("add", before, self.math("select", lost, none, score))
            self.write(prior, before)
            self.write(logs, after)
            totals[:] = [
                self.math("select", self.math("lt", totals[0], after), after, totals[0]),
                self.math("add", totals[1], self.cast(lost, bool, float)),
                self.math("maximum", totals[2], flag),
            ]
        self.do(f"store double {self.total(totals[1])}, ptr {self.at(results, 16)}")
        self.do(f"store double {self.greatest(totals[2])}, ptr {self.at(results, 24)}")
        return self.greatest(totals[0])

    def weigh(self, top: str, idle: str, results: str) -> str:
        """Normalise the weights, and give their effective number. An idle row keeps its logs."""
        logs = self.lanes(self.table.logs)
        weights = self.lanes(self.table.weights)
        tops = self.splat("double", top)
        totals = [self.literal(0.0)] * 2
        with self.each_vector(totals):
            # The library's exponential is slow on what underflows, so it is not given that.
            below = self.math("sub", self.read(logs, -float("inf")), tops)
            tiny = self.math("lt", below, self.literal(-700.0))
            weight = self.math("exp", self.math("select", tiny, self.literal(0.0), below))
            weight = self.math("select", tiny, self.literal(0.0), weight)
            self.write(weights, weight)
            square = self.math("mul", weight, weight)
            totals[:] = [self.math("add", totals[0], weight), self.math("add", totals[1], square)]
        total, squares = map(self.total, totals)
        density = self.number("fadd", top, self.scalar("log", total))
        finite = self.number("fcmp ord", density, density)
        density = self.let(
            f"select i1 {self.let(f'and i1 {idle}, {finite}')}, double 0.0, double {density}"
        )
        ess = self.number("fdiv", self.number("fmul", total, total), squares)
        self.do(f"store double {density}, ptr {results}")
        self.do(f"store double {ess}, ptr {self.at(results, 8)}")
        share = self.splat("double", self.number("fdiv", "1.0", total))
        shift = self.splat("double", density)
        with self.each_vector([]):
            self.write(weights, self.math("mul", self.read(weights, 0.0), share))
            self.write(logs, self.math("sub", self.read(logs, 0.0), shift))
        return ess

    def resample(self, offset: str) -> None:
        """Systematically. Each lane marks the slot at which its offspring end."""
        table = self.table
        size = self.shape.size
        count = self.let(f"sitofp i64 {self.count} to double")
        spare = self.whole("add", self.count, 1)
        marks = self.element(table.parents, self.whole("mul", self.group, spare))
        length = self.whole("mul", spare, 8)
        self.call(
            "void", "llvm.memset.p0.i64", ("ptr", marks), ("i8", "0"), ("i64", length), ("i1", "0")
        )
        weights = self.lanes(table.weights)
        running = ["0.0"]
        with self.repeat(self.count, ["double"], running) as index:
            weight = self.let(f"load double, ptr {self.at(weights, self.whole('mul', index, 8))}")
            running[0] = self.number("fadd", running[0], weight)
            end = self.number("fadd", offset, self.number("fmul", running[0], count))
            end = self.let(f"fptosi double {end} to i64")
            end = self.call("i64", "llvm.umin.i64", ("i64", end), ("i64", self.count))
            mark = self.at(marks, self.whole("mul", end, 8))
            self.do(f"store i64 {self.whole('add', index, 1)}, ptr {mark}")
        given = self.lanes(table.given, size)
        moved = self.lanes(table.moved, size)
        last = self.whole("sub", self.count, 1)
        latest = ["0"]
        with self.repeat(self.count, ["i64"], latest) as index:
            mark = self.let(f"load i64, ptr {self.at(marks, self.whole('mul', index, 8))}")
            latest[0] = self.call("i64", "llvm.umax.i64", ("i64", latest[0]), ("i64", mark))
            parent = self.call("i64", "llvm.umin.i64", ("i64", latest[0]), ("i64", last))
            target = self.at(given, self.whole("mul", index, 8 * size))
            source = self.at(moved, self.whole("mul", parent, 8 * size))
            arguments = (("ptr", target), ("ptr", source), ("i64", str(8 * size)), ("i1", "0"))
            self.call("void", "llvm.memcpy.p0.p0.i64", *arguments)
        even = self.splat("double", self.scalar("log", self.number("fdiv", "1.0", count)))
        logs = self.lanes(table.logs)
        with self.each_vector([]):
            self.write(logs, even)

    def keep(self, slot: str) -> None:
        place = self.whole("add", self.whole("mul", slot, self.table.groups), self.group)
        first = self.whole("mul", place, self.count)
        for i, size in enumerate(self.shape.stored):
            at = self.lists + 2 * (self.shape.entries + i)
            target = self.element(self.entry(at + 1), first, size)
            self.copy(target, self.lanes(self.entry(at), size), size)

    def row(self, row: str) -> None:
        table = self.table
        size = self.shape.size
        self.move(row)
        place = self.whole("add", self.whole("mul", row, table.groups), self.group)
        results = self.element(table.results, place, 4)
        offset = self.let(f"load double, ptr {self.element(table.offsets, place)}")
        slot = self.let(f"load i64, ptr {self.element(table.slots, row)}")
        idle = self.number("fcmp olt", offset, "0.0")
        top = self.score(results)
        unresampled, done = self.label(), self.label()
        self.branch(self.whole("icmp ne", slot, PASSED), unresampled)
        ess = self.weigh(top, idle, results)
        with self.when(self.whole("icmp sge", slot, 0)):
            self.keep(slot)
        failed = self.number("fcmp uno", ess, ess)
        with self.when(self.let(f"and i1 {failed}, {self.whole('icmp ne', table.lenient, 0)}")):
            self.copy(self.lanes(table.logs), self.lanes(table.prior), 1)
            self.do(f"br label %{done}")
            self.begin(self.label())
        least = self.let(f"load double, ptr {self.element(table.least, 0)}")
        due = self.number("fcmp olt", ess, least)
        self.branch(self.let(f"select i1 {idle}, i1 0, i1 {due}"), unresampled)
        self.resample(offset)
        self.do(f"br label %{done}")
        self.begin(unresampled)
        self.copy(self.lanes(table.given, size), self.lanes(table.moved, size), size)
        self.enter(done)

    def module(self) -> str:
        stop = self.element(self.entry(1), 0)
        with self.repeat(self.whole("sub", "%last", "%first"), [], []) as index:
            self.group = self.whole("add", "%first", index)
            with self.repeat(self.entry(0), [], []) as row:
                flag = self.let(f"load volatile i64, ptr {stop}")
                self.branch(self.whole("icmp eq", flag, 0), "done")
                self.row(row)
        self.enter("done")
        head = "define void @kernel(ptr %table, i64 %first, i64 %last) {"
        return "\n".join([*sorted(self.declarations), head, "entry:", *self.lines, "ret void }"])


class ResamplingKernel:
    """Its lanes, as `launch` counts them, are the groups."""

    width = 1
    operations = 30

    def __init__(self, shape: Shape) -> None:
        self.compiled = Compiled(_Writer(shape).module())
        self.function = self.compiled.function("kernel", 3)

    def run(self, table: int, first: int, last: int, passes: int) -> None:
        self.function(table, first, last)


kernel_for = functools.lru_cache(maxsize=64)(ResamplingKernel)
