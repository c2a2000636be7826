"""The loops over lanes and time that surround an unrolled step, forward and backward."""

import array
from collections.abc import Iterator
from contextlib import contextmanager

from ..jit import Compiled
from ..launch import GROUPED, HEADER, OWN, SHARED, Buffer
from ..tracing.blocks import Blocks
from ..tracing.nodes import Ids
from .emit import Emitter
from .graph import ScalarGraph


def _flat(*groups: Ids) -> list[int]:
    return [node for group in groups for ids in group.values() for node in ids.ravel().tolist()]


class ScalarKernel(Emitter):
    """Compiled code for one layout of buffers."""

    def __init__(
        self,
        graph: ScalarGraph,
        blocks: Blocks,
        buffers: tuple[Buffer, ...],
        width: int,
        once: bool,
    ) -> None:
        """`once` promises that there is just one step."""
        super().__init__(graph, width)
        self.blocks = blocks
        self.buffers = {(b.group, b.name): (HEADER + 2 * i, b) for i, b in enumerate(buffers)}
        self.cells: dict[tuple, str] = {}
        self.allocations: list[str] = []
        self.rows: dict[tuple[str, str], str] = {}
        self.invariant: dict[int, str] = {}
        self.now = "0"
        self.once = once
        self.steps = "1" if once else self.entry(0)
        self.stop = self.let(f"inttoptr i64 {self.entry(1)} to ptr")
        with self.count("%first", "%last", width) as lane:
            self.locate(lane)
            self.hoist()
            self.backward() if blocks.step_back else self.forward()
        self.enter("done")
        head = "define void @kernel(ptr %table, i64 %first, i64 %last, ptr %scratch) {"
        text = [*sorted(self.declarations), head, *self.allocations, *self.lines, "ret void }"]
        self.compiled = Compiled("\n".join(text))
        self.function = self.compiled.function("kernel", 4)
        self.operations = len(self.lines)
        self.lines, self.invariant = [], {}

    def run(self, table: int, first: int, last: int, passes: int) -> None:
        size = passes and passes * self.width * len(self.elements("trail"))
        scratch = array.array("d", bytes(8 * size))
        self.function(table, first, last, scratch.buffer_info()[0])

    def entry(self, index: int) -> str:
        return self.let(f"load i64, ptr {self.let(f'getelementptr i64, ptr %table, i64 {index}')}")

    def cell(self, *key: object, scalar: str = "") -> str:
        """A variable on the stack."""
        if key not in self.cells:
            self.cells[key] = f"%c{len(self.cells)}"
            self.allocations.append(f"{self.cells[key]} = alloca {scalar or self.real}")
        return self.cells[key]

    @contextmanager
    def count(self, start: str, end: str, stride: int = 1) -> Iterator[str]:
        """A loop that also leaves the kernel when the stop flag is raised."""
        top, after = self.label(), self.label()
        counter = self.cell(top, scalar="i64")
        self.do(f"store i64 {start}, ptr {counter}")
        self.enter(top)
        index = self.let(f"load i64, ptr {counter}")
        self.branch(self.let(f"icmp slt i64 {index}, {end}"), after)
        flag = self.let(f"load volatile i64, ptr {self.stop}")
        self.branch(self.let(f"icmp eq i64 {flag}, 0"), "done")
        yield index
        self.do(f"store i64 {self.let(f'add i64 {index}, {stride}')}, ptr {counter}")
        self.lines += [f"br label %{top}", f"{after}:"]

    def locate(self, lane: str) -> None:
        """Find each buffer's rows. Lanes past the end repeat the last one."""
        whole, lanes = self.types[int], self.splat("i64", lane)
        if self.width > 1:
            offsets = ", ".join(f"i64 {i}" for i in range(self.width))
            lanes = self.let(f"add {whole} {lanes}, <{offsets}>")
            last = self.splat("i64", self.let("sub i64 %last, 1"))
            self.live = self.let(f"icmp sle {whole} {lanes}, {last}")
            lanes = self.call(whole, f"llvm.smin.v{self.width}i64", (whole, lanes), (whole, last))
        for key, (index, buffer) in self.buffers.items():
            base = self.rows[key] = self.let(f"inttoptr i64 {self.entry(index)} to ptr")
            if buffer.sharing == SHARED:
                continue
            row = lanes
            if buffer.sharing == GROUPED:  # vectors have no integer division
                run = self.splat(
                    "double", self.let(f"sitofp i64 {self.entry(index + 1)} to double")
                )
                row = self.let(f"fdiv {self.real} {self.cast(lanes, int, float)}, {run}")
                row = self.cast(row, float, int)
            length = self.let(f"mul i64 {buffer.size}, {self.steps if buffer.timed else 1}")
            offset = self.let(f"mul {whole} {row}, {self.splat('i64', length)}")
            self.rows[key] = self.let(f"getelementptr double, ptr {base}, {whole} {offset}")

    def access(self, group: str, name: str, index: int, value: str | None = None) -> str:
        """Read an element of a buffer at the present step, or write `value` to it."""
        buffer, w = self.buffers[group, name][1], self.width
        offset = str(index)
        if buffer.timed:
            offset = self.let(f"add i64 {self.let(f'mul i64 {self.now}, {buffer.size}')}, {index}")
        single = w == 1 or buffer.sharing == SHARED
        pointers = "ptr" if single else f"<{w} x ptr>"
        where = self.let(f"getelementptr double, {pointers} {self.rows[group, name]}, i64 {offset}")
        if single and value is None:
            return self.splat("double", self.let(f"load double, ptr {where}"))
        if single:
            self.do(f"store double {value}, ptr {where}")
            return ""
        common = ((pointers, where), ("i32", "8"), (self.types[bool], self.literal(True)))
        if buffer.sharing == OWN and buffer.size == 1 and (self.once or not buffer.timed):
            # These lanes lie side by side, so they need no gather.
            first = self.let(f"extractelement {pointers} {where}, i32 0")
            plain = (("ptr", first), ("i32", "8"), (self.types[bool], self.live))
            kind = f"v{w}f64.p0"
            if value is None:
                last = self.splat(
                    "double",
                    self.let(
                        "load double, ptr "
                        f"{self.let(f'extractelement {pointers} {where}, i32 {w - 1}')}"
                    ),
                )
                return self.call(self.real, f"llvm.masked.load.{kind}", *plain, (self.real, last))
            return self.call("void", f"llvm.masked.store.{kind}", (self.real, value), *plain)
        suffix = f"v{w}f64.v{w}p0"
        if value is None:
            return self.call(
                self.real, f"llvm.masked.gather.{suffix}", *common, (self.real, "poison")
            )
        return self.call("void", f"llvm.masked.scatter.{suffix}", (self.real, value), *common)

    def load(self, group: str, name: str, index: int) -> str:
        if group in ("params", "x", "d_outputs"):
            return self.access(group, name, index)
        return self.let(f"load {self.real}, ptr {self.cell(group, name, index)}")

    def store(self, group: str, name: str, index: int, value: str) -> None:
        self.do(f"store {self.real} {value}, ptr {self.cell(group, name, index)}")

    def elements(self, group: str) -> list[tuple[str, int]]:
        chosen = [b for _, b in self.buffers.values() if b.group == group]
        return [(b.name, i) for b in chosen for i in range(b.size)]

    def compute(self, *groups: Ids) -> list[dict[tuple[str, int], str]]:
        values = self.evaluate(_flat(*groups), self.invariant, self.load)
        return [
            {(k, i): values[n] for k, ids in g.items() for i, n in enumerate(ids.ravel().tolist())}
            for g in groups
        ]

    def assign(self, group: str, values: dict, only: str | None = None, add: bool = False) -> None:
        """Set variables, or add to them, in all lanes or `only` in some."""
        for (name, i), value in values.items():
            if add or only:
                old = self.load(group, name, i)
                value = self.let(f"fadd {self.real} {old}, {value}") if add else value
            if only:
                value = self.let(
                    f"select {self.types[bool]} {only}, {self.real} {value}, {self.real} {old}"
                )
            self.store(group, name, i, value)

    def hoist(self) -> None:
        """Compute once what depends on the parameters alone."""
        fixed = self.graph.fixed_by("params", self.blocks.repeated)
        self.invariant = self.evaluate(fixed, {}, self.load)

    def pending(self) -> str:
        assert self.blocks.pending is not None
        value = self.evaluate([self.blocks.pending], self.invariant, self.load)[self.blocks.pending]
        return self.cast(value, float, bool)

    def saved(self, depth: str) -> Iterator[tuple[str, int, str]]:
        """Where the carry before a pass of the inner loop is kept for the backward pass."""
        elements = self.elements("trail")
        row = self.let(f"mul i64 {depth}, {len(elements)}")
        for j, (name, i) in enumerate(elements):
            offset = self.let(f"add i64 {row}, {j}")
            yield name, i, self.let(f"getelementptr {self.real}, ptr %scratch, i64 {offset}")

    def repeat(self, save: bool) -> str:
        """Run the inner loop until no lane is pending; returns the number of passes."""
        if self.blocks.pending is None:
            return "0"
        after = self.label()
        with self.count("0", str(2**62)) as passes:
            some = active = self.pending()
            if self.width > 1:
                some = self.call(
                    "i1", f"llvm.vector.reduce.or.v{self.width}i1", (self.types[bool], active)
                )
            self.branch(some, after)
            if save:
                self.branch(self.let(f"icmp slt i64 {passes}, {self.entry(2)}"), after)
                for name, i, where in self.saved(passes):
                    self.do(
                        f"store {self.real} {self.load('carry', name, i)}, ptr {where}, align 8"
                    )
            self.assign(
                "carry", self.compute(self.blocks.body)[0], active if self.width > 1 else None
            )
        self.enter(after)
        return passes

    def forward(self) -> None:
        blocks = self.blocks
        if blocks.start is None:
            self.assign("carry", {e: self.access("given", *e) for e in self.elements("given")})
        else:
            self.assign("carry", self.compute(blocks.start)[0])
        with self.count("0", self.steps) as self.now:
            for element in self.elements("trail"):
                self.access("trail", *element, self.load("carry", *element))
            passes = self.repeat(save=False)
            if self.elements("trail"):
                most = self.let("getelementptr i64, ptr %table, i64 2")
                self.let(f"atomicrmw max ptr {most}, i64 {passes} monotonic")
            carry, outputs = self.compute(blocks.carry, blocks.outputs)
            for element, value in outputs.items():
                self.access("outputs", *element, value)
            self.assign("carry", carry)
        for element in self.elements("final"):
            self.access("final", *element, self.load("carry", *element))

    def pull(self, block: tuple[Ids, ...], only: str | None) -> None:
        d_carry, d_x, d_params = self.compute(*block)
        self.assign("d_carry", d_carry, only)
        self.assign("d_x", d_x, only, add=True)
        self.assign("d_params", d_params, only, add=True)

    def backward(self) -> None:
        blocks, zero = self.blocks, self.literal(0.0)
        self.assign("d_carry", {e: self.access("d_final", *e) for e in self.elements("d_final")})
        self.assign("d_params", dict.fromkeys(self.elements("d_params"), zero))
        with self.count("0", self.steps) as done:
            self.now = self.let(f"sub i64 {self.let(f'sub i64 {self.steps}, 1')}, {done}")
            self.assign("carry", {e: self.access("trail", *e) for e in self.elements("trail")})
            self.assign("d_x", dict.fromkeys(self.elements("d_x"), zero))
            passes = self.repeat(save=True)
            self.pull(blocks.step_back, None)
            if blocks.pending is not None:
                with self.count("0", passes) as undone:
                    depth = self.let(f"sub i64 {self.let(f'sub i64 {passes}, 1')}, {undone}")
                    for name, i, where in self.saved(depth):
                        self.store(
                            "carry", name, i, self.let(f"load {self.real}, ptr {where}, align 8")
                        )
                    self.pull(blocks.body_back, self.pending())
            for element in self.elements("d_x"):
                self.access("d_x", *element, self.load("d_x", *element))
        if blocks.start_back is not None:
            self.assign("d_params", self.compute(blocks.start_back)[0], add=True)
        for group, source in (("d_params", "d_params"), ("d_given", "d_carry")):
            for element in self.elements(group):
                self.access(group, *element, self.load(source, *element))
