"""A program's statements, carried out on a circuit."""

import math
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from openqasm3 import ast
from qiskit import QuantumCircuit
from qiskit.circuit import (
    ClassicalRegister,
    Clbit,
    Gate,
    Instruction,
    Parameter,
    ParameterVector,
    QuantumRegister,
    Qubit,
)
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError

from quiesce.circuits.layered import extend, standard_instruction
from quiesce.errors import LimitError, QuiesceError
from quiesce.files.definitions import MAX_GATES, is_namesake
from quiesce.files.dialects import LIBRARIES, known_gates, standard_gates
from quiesce.files.qasm3 import modifiers
from quiesce.files.qasm3.expressions import (
    Duration,
    Evaluator,
    Fault,
    Measured,
    Measurement,
    Stretched,
    Variable,
    as_test,
    listed,
    named,
    unsupported,
)
from quiesce.files.qasm3.syntax import DEVICE_MEASUREMENT, DEVICE_RESET, parts
from quiesce.files.text import MAX_BITS, MAX_NESTING, Place, quoted

MAX_STEPS = 1_000_000  # statements carried out, and gates that they make, beyond the file's length
MAX_TURNS = 100_000  # of the loops that are written out, one within another


class _Return(Exception):
    """Leaves a subroutine with its value."""


class Builder(Evaluator):
    """Builds the circuit. Only what depends on a measurement is left for the device to decide."""

    def __init__(self, source: str, physical_qubits: int, version: int, length: int) -> None:
        super().__init__(version)
        self.source, self.line = source, 0
        self.circuit = QuantumCircuit(physical_qubits) if physical_qubits else QuantumCircuit()
        self.names.update({f"${k}": Variable(q) for k, q in enumerate(self.circuit.qubits)})
        self.inputs: list[Parameter] = []
        self._is_physical = bool(physical_qubits)
        self._globals = self.names
        # Each gate and subroutine, with the number of those that it may call.
        self._defined: dict[str, tuple[Any, int]] = {}
        self._sizes: dict[str, int] = {}  # in standard gates
        self._visible: float = float("inf")
        self._bodies: dict[tuple, QuantumCircuit] = {}
        self._is_modified = False  # under a modifier, a gate's global phase matters
        self._standard = dict(standard_gates(version))  # by their names in this file
        self._smooth: dict[str, bool] = {}  # of the file's gates
        self._compared: set[str] = set()  # with the standard gates of their names
        self._is_boxed = False
        self._most_steps = MAX_STEPS + length
        self._steps, self._turns, self._calls, self._depth, self._call_depth = 0, 1, 0, 0, 0
        self._warned: set[str] = set()

    @property
    def place(self) -> Place:
        return Place(self.source, self.line or None)

    def build(self, statements: Iterator[Any]) -> QuantumCircuit:
        try:
            self._run(statements)
        except QuiesceError:
            raise
        except (Fault, QiskitError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            for _ in statements:  # a fault of syntax further on is the likelier cause
                pass
            cause = str(getattr(error, "message", error))[:300].rstrip(".")
            raise self.place.error(
                f"{cause}. Correct the OpenQASM {self.version}, or save the circuit as QPY."
            ) from None
        except RecursionError:
            raise LimitError(f"{self.place}: this is nested too deeply. Flatten it.") from None
        for unused in set(self.inputs) - set(self.circuit.parameters):
            self.circuit.global_phase += unused - unused  # so that it still takes a value
        return self.circuit

    def _run(self, statements: Iterable[Any]) -> None:
        for statement in statements:
            self._spend(1)
            if statement.span:
                self.line = statement.span.start_line
            self._carry_out(statement)
            for sign, message in self.surprises:
                self._warn(sign, message)
            self.surprises.clear()

    def _carry_out(self, node: Any) -> None:
        match node:
            case ast.QuantumGate(duration=None) if self._is_devices(node):
                self._apply_devices(node.name.name, self._qubits(node.qubits[0]))
            case ast.QuantumGate(duration=None):
                self._apply(node.name.name, node.arguments, node)
            case ast.QuantumPhase():
                self._apply("gphase", [node.argument], node)
            case ast.QuantumGate():
                raise unsupported("a gate with a duration")
            case ast.QuantumMeasurementStatement():
                self._measure(self.value(node.measure), node.target and self.value(node.target))
            case ast.QuantumReset():
                self.circuit.reset(self._qubits(node.qubits))
            case ast.QuantumBarrier():
                self.circuit.barrier(*map(self._qubits, node.qubits))
            case ast.DelayInstruction():
                length, unit = self._duration(node.duration)
                for qubits in list(map(self._qubits, node.qubits)) or [self.circuit.qubits]:
                    self.circuit.delay(length, qubits, unit=unit)
            case ast.Include():
                if node.filename not in (*LIBRARIES, "braket_gates.inc"):
                    raise Fault(f"the included file {quoted(node.filename)} is not beside this one")
            case ast.Pragma():
                self._pragma(node.command)
            case ast.QuantumGateDefinition() | ast.SubroutineDefinition():
                self._define(node)
            case ast.QubitDeclaration():
                if self._is_physical:
                    raise unsupported("a mixture of declared qubits and physical ones such as $0")
                self._add_wires(node.qubit.name, node.size, Qubit, QuantumRegister)
            case ast.IODeclaration() if node.io_identifier is ast.IOKeyword.input:
                self._add_input(node.identifier.name, node.type)
            case ast.ClassicalDeclaration() | ast.ConstantDeclaration() | ast.IODeclaration():
                self._declare(node)
            case ast.AliasStatement():
                self._bind(node.target.name, Variable(self.value(node.value)))
            case ast.ClassicalAssignment():
                self._assign(node.lvalue, node.op.name[:-1], node.rvalue)
            case ast.ExpressionStatement():
                if isinstance(value := self.value(node.expression), Measurement):
                    self._measure(value, None)
            case ast.ReturnStatement() if self._depth == self._call_depth:
                raise _Return(node.expression and self.value(node.expression))
            case ast.BranchingStatement():
                self._branch(node)
            case ast.SwitchStatement():
                self._switch(node)
            case ast.ForInLoop():
                self._for(node)
            case ast.WhileLoop():
                self._while(node)
            case ast.BreakStatement():
                self.circuit.break_loop()
            case ast.ContinueStatement():
                self.circuit.continue_loop()
            case ast.CompoundStatement():
                self._block(node.statements)
            case ast.Box(duration=None):
                self._block(node.body)
            case ast.Box():
                length, unit = self._duration(node.duration)
                with self.circuit.box(duration=length, unit=unit), self._setting(_is_boxed=True):
                    self._block(node.body)
            case _:
                raise unsupported(named(node))

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > self._most_steps:
            raise LimitError(
                f"{self.place}: loops and definitions expand past the limit of {MAX_STEPS:,} "
                "statements. Shorten the circuit, or save it as QPY."
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self.place.warn(message)

    @contextmanager
    def _setting(self, **values: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)

    def _block(
        self, statements: Sequence[Any], *, on_device: bool = False, bound: Any = None
    ) -> None:
        with self._setting(names=self.names.new_child(bound), _depth=self._depth + on_device):
            self._run(statements)

    def _duration(self, node: Any) -> tuple[Any, str | None]:
        """A length and its unit, or an expression of stretches and no unit."""
        match self.value(node):
            case Duration(length, unit):
                return length, unit
            case Stretched(expression):
                return expression, None
        raise Fault("a duration needs a unit, as in 100ns")

    def _pragma(self, command: str) -> None:
        words = re.findall(r"\w+", command)
        if words[:2] in (["braket", "unitary"], ["braket", "noise"]):
            raise unsupported(f"'#pragma braket {words[1]}', which changes the state,")
        if words[:2] not in (["braket", "result"], ["braket", "verbatim"]):
            self._warn("pragma", f"pragmas such as {quoted(command)} are ignored.")

    # Declarations

    def _bind(self, name: str, variable: Variable) -> None:
        if name in self.names.maps[0]:
            raise Fault(f"{quoted(name)} is already defined")
        self.names[name] = variable

    def _define(self, node: Any) -> None:
        name = node.name.name
        # A gate with no angles cannot vary, so its expressions need no look.
        body = list(parts(node.body, () if node.arguments else ast.Expression))
        if name in self._defined:
            raise Fault(f"{quoted(name)} is already defined")
        self._defined[name] = node, len(self._defined)
        self._standard.pop(name, None)
        calls = [part.name.name for part in body if isinstance(part, ast.QuantumGate)]
        self._sizes[name] = sum(self._sizes.get(call, 1) for call in calls)
        calls_are_smooth = all(self._smooth.get(call, True) for call in calls)
        self._smooth[name] = not node.arguments or (
            calls_are_smooth and all(map(_is_rational, body))
        )

    def _size(self, node: Any) -> int:
        size = self.integer(node)
        if size + self.circuit.width() + len(self.inputs) > MAX_BITS:
            raise LimitError(
                f"{self.place}: the registers are past the limit of {MAX_BITS:,} qubits and bits. "
                "Declare only those in use."
            )
        return size

    def _add_wires(self, name: str, size: Any, single: type, register: type) -> Any:
        if size is None:
            self.circuit.add_bits([wires := single()])
        else:
            is_global = self.names is self._globals
            self.circuit.add_register(
                wires := register(self._size(size), name if is_global else None)
            )
        self._bind(name, Variable(wires))
        return wires

    def _add_input(self, name: str, kind: Any) -> None:
        is_array = isinstance(kind, ast.ArrayType) and len(kind.dimensions) == 1
        if not isinstance(kind.base_type if is_array else kind, ast.FloatType | ast.AngleType):
            raise unsupported(f"an input of type {named(kind)}")
        new = (
            ParameterVector(name, self._size(kind.dimensions[0])) if is_array else [Parameter(name)]
        )
        self._bind(name, Variable(list(new) if is_array else new[0]))
        self.inputs += new

    def _declare(self, node: Any) -> None:
        name, start = node.identifier.name, getattr(node, "init_expression", None)
        if isinstance(node.type, ast.ComplexType):
            raise unsupported(named(node.type))
        is_constant = isinstance(node, ast.ConstantDeclaration)
        if isinstance(node.type, ast.StretchType) and not start:
            # A loop or a subroutine declares its stretch anew each time.
            own = name if self.names is self._globals else f"{name}_{self._steps}"
            self._bind(name, Variable(Stretched(self.circuit.add_stretch(own))))
        elif isinstance(node.type, ast.BitType) and is_constant:
            self._bind(name, Variable(self.integer(start)))
        elif isinstance(node.type, ast.BitType):
            bits = self._add_wires(name, node.type.size, Clbit, ClassicalRegister)
            if start and (value := self.value(start)) != 0:
                self._measure(value, bits)
        else:
            value = start and self._converted(node.type, start)
            kind = None if is_constant else node.type
            self._bind(name, Variable(value, kind, self._depth, self.epoch))

    def _converted(self, kind: Any, node: Any) -> Any:
        count = len(self.surprises)
        value = self.cast(kind, self.value(node))
        if isinstance(kind, ast.IntType | ast.UintType):
            del self.surprises[count:]
        return value

    def _assign(self, target: Any, sign: str, node: Any) -> None:
        if isinstance(target, ast.IndexedIdentifier):
            if not isinstance(listed(bits := self.value(target))[0], Clbit) or sign:
                raise unsupported("assigning to a part of an array, or to bits by an operator")
            return self._measure(self.value(node), bits)
        variable = self.variable(target.name)
        if variable.type is None:
            if not isinstance(listed(variable.value)[0], Clbit) or sign:
                raise Fault(f"{quoted(target.name)} cannot be changed so")
            return self._measure(self.value(node), variable.value)
        if variable.depth != self._depth:
            raise unsupported("changing a variable in a branch or loop that the device decides")
        if sign:
            node = ast.BinaryExpression(ast.BinaryOperator[sign], target, node)
        variable.value, variable.epoch = self._converted(variable.type, node), self.epoch

    # Operations

    def _qubits(self, node: Any) -> list[Qubit]:
        qubits = listed(self.value(node))
        if not all(isinstance(qubit, Qubit) for qubit in qubits):
            raise Fault("an operand is not a qubit")
        return qubits

    def _measure(self, value: Any, bits: Any) -> None:
        if not isinstance(value, Measurement):
            raise unsupported("setting a bit other than by 'measure'")
        qubits = listed(value.qubits)
        if bits is None:
            self.circuit.add_bits(bits := [Clbit() for _ in qubits])
        pairs = list(zip(qubits, listed(bits), strict=False))
        if len(listed(bits)) != len(qubits) or not all(
            isinstance(qubit, Qubit) and isinstance(bit, Clbit) for qubit, bit in pairs
        ):
            raise Fault("a measurement needs one bit for each qubit")
        self._spend(len(qubits))
        if value.name == "measure":
            self.circuit.measure(qubits, listed(bits))
        else:
            for qubit, bit in pairs:
                self.circuit.append(Instruction(value.name, 1, 1, []), [qubit], [bit])
        self.epoch += 1

    def _is_devices(self, node: ast.QuantumGate) -> bool:
        """Whether this is one of IBM's measurements or resets, which parse as gates."""
        name = node.name.name
        if name in self._standard or name in self._defined:
            return False
        if node.modifiers or node.arguments or len(node.qubits) != 1:
            return False
        return bool(DEVICE_MEASUREMENT.fullmatch(name) or DEVICE_RESET.fullmatch(name))

    def _apply_devices(self, name: str, qubits: list[Qubit]) -> None:
        if DEVICE_MEASUREMENT.fullmatch(name):
            return self._measure(Measurement(qubits, name), None)
        for qubit in qubits:
            self.circuit.append(Instruction(name, 1, 0, []), [qubit])

    def _apply(self, name: str, arguments: list[Any], node: Any) -> None:
        angles = tuple(map(self.angle, arguments))
        if not (node.modifiers or self._is_modified) and self._apply_standard(name, angles, node):
            return
        if node.modifiers:
            with self._setting(_is_modified=True):
                action = self._action(name, angles)
            for modifier in reversed(node.modifiers):
                action = self._modify(action, modifier)
        else:
            action = self._action(name, angles)
        operands = list(map(self._qubits, node.qubits)) if action.num_qubits else []
        count = max(map(len, operands), default=1)
        if len(operands) != action.num_qubits or any(len(o) not in (1, count) for o in operands):
            raise Fault(f"{quoted(name)} acts on {action.num_qubits} qubits, or like registers")
        for k in range(count):
            qubits = [operand[k % len(operand)] for operand in operands]
            if isinstance(action, QuantumCircuit):
                self._spend(len(action))
                self.circuit.compose(action, qubits, inplace=True)
            elif not action.num_qubits and not self._depth:
                self.circuit.global_phase += angles[0]
            else:
                self.circuit.append(action, qubits, copy=False)

    def _apply_standard(self, name: str, angles: tuple[Any, ...], node: Any) -> bool:
        """Apply a standard gate to single qubits, if that is what this is, and build no `Gate`."""
        if name not in self._standard:
            return False
        gate = self._standard[name]
        num_qubits = gate.num_qubits
        if len(angles) != len(gate.params) or len(node.qubits) != num_qubits:
            return False
        qubits = list(map(self.value, node.qubits))
        if not all(isinstance(qubit, Qubit) for qubit in qubits) or len(set(qubits)) < num_qubits:
            return False
        instruction = standard_instruction(gate, qubits, angles)
        if self._depth or self._is_boxed:  # only `append` knows the block that is being built
            self.circuit.append(instruction, copy=False)
        else:
            extend(self.circuit, [instruction])
        return True

    def _compare_with_standard(self, name: str, num_angles: int) -> None:
        """Qiskit defines rzz and others in its files. Find once that they are the standard ones.

        Two smooth gates that agree at arbitrary angles agree at all.
        """
        standard = standard_gates(self.version).get(name)
        if name in self._compared or standard is None or standard.name != name:
            return
        self._compared.add(name)
        angles = tuple(math.sqrt(prime) for prime in (2, 3, 5, 7)[:num_angles])
        may_be_same = self._smooth[name] and len(standard.params) == num_angles
        if may_be_same and is_namesake(self._action(name, angles), self.place):
            self._standard[name] = standard

    def _modify(self, action: Any, modifier: Any) -> QuantumCircuit:
        body = action if isinstance(action, QuantumCircuit) else modifiers.holding(action)
        self._spend(len(body))
        match modifier.modifier.name:
            case "inv":
                return body.inverse()
            case "pow":
                if not isinstance(power := self.angle(modifier.argument), float):
                    raise unsupported("an input in 'pow'")
                return modifiers.raised(body, power, self._spend)
        count = 1 if modifier.argument is None else self.integer(modifier.argument)
        if not 0 < count <= self.circuit.num_qubits:
            raise Fault(f"there cannot be {count} controls")
        return modifiers.controlled(body, count, state=modifier.modifier.name == "ctrl")

    def _action(self, name: str, angles: tuple[Any, ...]) -> Any:
        """A gate. Under a modifier the file's own is its body: Qiskit would go by its name."""
        node, rank = self._find(name, ast.QuantumGateDefinition)
        known = known_gates(self.version).get(name)
        if node is not None:
            wanted = len(node.arguments)
        elif known is not None:
            wanted = known.num_angles
        else:
            raise Fault(f"gate {quoted(name)} is not defined")
        if len(angles) != wanted:
            raise Fault(f"{quoted(name)} takes {wanted} angles, not {len(angles)}")
        if node is None:
            assert known is not None
            return known.build(*angles)
        if self._sizes[name] > MAX_GATES:
            raise LimitError(
                f"{self.place}: {quoted(name)} expands past the limit of {MAX_GATES:,} gates. "
                "Shorten the circuit."
            )
        if (key := (id(node), angles, self._is_modified)) not in self._bodies:
            self._spend(10)  # a circuit costs as much as many statements
            body = QuantumCircuit(len(node.qubits))
            with self._setting(circuit=body):
                self._enter(node, rank, node.arguments + node.qubits, [*angles, *body.qubits])
            self._bodies[key] = body
        if self._is_modified:
            return self._bodies[key]
        self._compare_with_standard(name, wanted)
        gate = Gate(name, len(node.qubits), list(angles))
        gate.definition = self._bodies[key]
        return gate

    def call(self, name: str, arguments: list[Any]) -> Any:
        node, rank = self._find(name, ast.SubroutineDefinition)
        if node is None and DEVICE_MEASUREMENT.fullmatch(name) and len(arguments) == 1:
            return Measurement(arguments[0], name)
        if node is None:
            return super().call(name, arguments)
        if len(arguments) != len(node.arguments):
            raise Fault(f"{quoted(name)} takes {len(node.arguments)} arguments")
        for k, own in enumerate(node.arguments):
            if isinstance(getattr(own, "type", None), ast.FloatType | ast.AngleType):
                arguments[k] = self.cast(own.type, arguments[k])
        try:
            with self._setting(_call_depth=self._depth):
                self._enter(node, rank, [own.name for own in node.arguments], arguments)
        except _Return as result:
            value = result.args[0]
            is_real = isinstance(node.return_type, ast.FloatType | ast.AngleType)
            return self.cast(node.return_type, value) if is_real else value

    def _find(self, name: str, kind: type) -> tuple[Any, int]:
        node, rank = self._defined.get(name, (None, 0))
        return (node, rank) if isinstance(node, kind) and rank < self._visible else (None, 0)

    def _enter(self, node: Any, rank: int, names: list[Any], values: list[Any]) -> None:
        """Run a gate's or a subroutine's body, which sees the global names and its own."""
        if self._calls >= MAX_NESTING:
            raise LimitError(
                f"{self.place}: gates are nested past the limit of {MAX_NESTING}. Flatten them."
            )
        own = {name.name: Variable(value) for name, value in zip(names, values, strict=True)}
        line = self.line
        with self._setting(
            names=ChainMap(own, *self._globals.maps), _visible=rank, _calls=self._calls + 1
        ):
            self._run(node.body)
        self.line = line

    # Control flow

    def _condition(self, node: Any) -> Any:
        """True, false, or a test for the device, as a plain (bits, value) pair where it can be."""
        test = as_test(self.value(node))
        self.surprises.clear()
        self._add_registers(test)
        match test:
            case Clbit():
                return test, True
            case expr.Unary(operand=expr.Var(var=Clbit() as bit)):
                return bit, False
            case expr.Binary(left=expr.Var(var=bits), right=expr.Value(value=value)):
                if test.op is expr.Binary.Op.EQUAL:
                    return bits, value
                if test.op is expr.Binary.Op.NOT_EQUAL and len(listed(bits)) == 1:
                    return (listed(bits)[0], not value) if value < 2 else True
        return test

    def _add_registers(self, test: Any) -> None:
        """A test of a slice of bits needs a register of them."""
        for found in expr.iter_vars(expr.lift(test)):
            if isinstance(found.var, ClassicalRegister) and not self.circuit.has_register(
                found.var
            ):
                self.circuit.add_register(found.var)

    def _branch(self, node: ast.BranchingStatement) -> None:
        if isinstance(test := self._condition(node.condition), bool):
            return self._block(node.if_block if test else node.else_block)
        with self.circuit.if_test(test) as otherwise:
            self._block(node.if_block, on_device=True)
        if node.else_block:
            with otherwise:
                self._block(node.else_block, on_device=True)

    def _switch(self, node: ast.SwitchStatement) -> None:
        target = self.value(node.target)
        self.surprises.clear()
        cases = [(list(map(self.integer, labels)), body) for labels, body in node.cases]
        if not isinstance(target, Measured):
            body = next((body for labels, body in cases if target in labels), node.default)
            return self._run([body] if body else [])
        with self.circuit.switch(target) as case:
            for labels, body in cases + [([case.DEFAULT], node.default)] * bool(node.default):
                with case(*labels):
                    self._block(body.statements, on_device=True)

    def _for(self, node: ast.ForInLoop) -> None:
        name, values = node.identifier.name, self.span(node.set_declaration)
        self.surprises.clear()
        turns = self._turns * len(values)
        varies = any(_varies(part, name) for part in parts(node.block))
        if varies and turns <= MAX_TURNS and not _jumps(node.block):
            with self._setting(_turns=turns):
                for value in values:
                    bound = {name: Variable(self.cast(node.type, value))}
                    self._block(node.block, bound=bound)
        elif len(values):
            self.epoch += 1
            with self.circuit.for_loop(values if varies else range(len(values))) as index:
                self._block(node.block, on_device=True, bound={name: Variable(index)})

    def _while(self, node: ast.WhileLoop) -> None:
        for _ in range(MAX_TURNS // self._turns):
            self.epoch += 1
            steps = self._steps
            if (test := self._condition(node.while_condition)) is False:
                return
            if test is not True and steps != self._steps:
                raise unsupported("a subroutine in the test of a 'while' loop")
            if test is not True:
                with self.circuit.while_loop(test):
                    return self._block(node.block, on_device=True)
            if _jumps(node.block):
                raise unsupported("'break' or 'continue' in a 'while' loop that tests no bit")
            self._block(node.block)
        raise LimitError(
            f"{self.place}: a 'while' loop is past the limit of {MAX_TURNS:,} turns. Let it end."
        )


def _is_rational(part: Any) -> bool:
    """Whether this part of a gate's body keeps the gate a smooth function of its angles."""
    if isinstance(part, ast.BinaryExpression):
        return part.op.name in ("+", "-", "*", "/")
    if isinstance(part, ast.UnaryExpression):
        return part.op.name == "-"
    leaves = ast.Identifier | ast.IntegerLiteral | ast.FloatLiteral
    return isinstance(part, leaves | ast.QuantumGate | ast.QuantumPhase)


def _varies(part: Any, index: str) -> bool:
    """Whether this part of a loop's body could make one turn differ from another."""
    changes = ast.ClassicalAssignment | ast.ClassicalDeclaration | ast.ReturnStatement
    return isinstance(part, changes) or (isinstance(part, ast.Identifier) and part.name == index)


def _jumps(body: list[Any]) -> bool:
    own = parts(body, ast.ForInLoop | ast.WhileLoop)
    return any(isinstance(part, ast.BreakStatement | ast.ContinueStatement) for part in own)
