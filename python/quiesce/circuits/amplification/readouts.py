"""Amplifying the error of mid-circuit measurements by the parity of repeated readouts.

If a readout of the state s is wrong with probability p(s), the parity of n readouts is wrong with
probability (1 − (1 − 2p(s))ⁿ)/2. That is the error amplified n times, however asymmetric it is.
The repeats go into *shadow* bits, and whatever read a bit now reads its parity with its shadows.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    Bit,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    IfElseOp,
    Measure,
    Qubit,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import XGate

from quiesce.circuits.layered import extend, instructions
from quiesce.circuits.nested import JUMPS, map_blocks
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import bits_in, condition_of, walk
from quiesce.device import Device
from quiesce.errors import NotApplicableError

REPEAT_LABEL = "repeat"  # on every readout after the first


def fed_forward(circuit: QuantumCircuit) -> set[Clbit]:
    """The bits that steer the circuit, and that only measurements write."""
    read: set[Clbit] = set()
    stored: set[Clbit] = set()
    _collect_uses(circuit, {bit: bit for bit in circuit.clbits}, read, stored)
    return read - stored


def _collect_uses(
    scope: QuantumCircuit, outer: Mapping[Clbit, Clbit], read: set[Clbit], stored: set[Clbit]
) -> None:
    for instruction in scope.data:
        if instruction.name == "store":
            read.update(outer[bit] for bit in bits_in(instruction.operation.rvalue))
            stored.update(outer[bit] for bit in bits_in(instruction.operation.lvalue))
        elif instruction.is_control_flow():
            test = condition_of(instruction.operation)
            if test is not None:
                read.update(outer[bit] for bit in bits_in(test))
            for block in instruction.operation.blocks:
                inner = zip(block.clbits, instruction.clbits, strict=True)
                _collect_uses(block, {bit: outer[source] for bit, source in inner}, read, stored)


def repeat_readouts(circuit: QuantumCircuit, folds: Mapping[Clbit, int]) -> QuantumCircuit:
    """The circuit with each measurement into `bit` made `2 * folds[bit] + 1` times."""
    repeats = {bit: 2 * count for bit, count in folds.items() if count}
    if not repeats:
        return circuit
    depth = max(repeats.values())
    registers = [r for r in circuit.cregs if any(bit in repeats for bit in r)]
    covered = dict.fromkeys(bit for register in registers for bit in register)
    loose = [bit for bit in circuit.clbits if bit in repeats and bit not in covered]
    shadows = {bit: [Clbit() for _ in range(depth)] for bit in (*covered, *loose)}
    repeated = _Repeater(circuit, shadows, repeats).build()
    if loose:  # samplers want every bit in a register
        bits = [shadow for bit in loose for shadow in shadows[bit]]
        repeated.add_register(ClassicalRegister(name="quiesce_repeats", bits=bits))
    return in_order_of_time(repeated)


def in_order_of_time(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same circuit, listed so that measurements which can run side by side do.

    Timing keeps measurements and branches in the order of the list. One qubit's repeated readouts
    would otherwise wait for another's, and the waits would grow faster than the noise factor.
    """
    steps = _ahead_of_branches(instructions(circuit))
    depths = []  # how many measurements, branches and gates on pairs must follow each step
    floors: dict[Bit | None, int] = defaultdict(int)
    for step in reversed(steps):
        held = (*step.qubits, *((None, *circuit.clbits) if _is_classical(step) else step.clbits))
        takes_layer = _is_classical(step) or step.name.startswith(("measure", "reset"))
        takes_layer |= len(step.qubits) > 1 and step.name != "barrier"
        depths.append(max((floors[bit] for bit in held), default=0) + takes_layer)
        floors.update(dict.fromkeys(held, depths[-1]))
    order = np.argsort(np.negative(depths[::-1]), kind="stable")
    return extend(circuit.copy_empty_like(), [steps[index] for index in order])


def _ahead_of_branches(steps: list[CircuitInstruction]) -> list[CircuitInstruction]:
    """Each step before all the branches and stores that it does not depend on."""
    stages, latest = [], 0  # odd for those, which keep their order since they may share variables
    floors: dict[Bit, int] = defaultdict(int)
    for step in steps:
        held = [*step.qubits, *step.clbits]
        if step.name == "store":
            held += [*bits_in(step.operation.lvalue), *bits_in(step.operation.rvalue)]
        elif step.is_control_flow() and (test := condition_of(step.operation)) is not None:
            held += bits_in(test)
        stage = max((floors[bit] for bit in held), default=0)
        if _is_classical(step):
            stage = latest = max(stage + 1, latest)
        stages.append(stage)
        floors.update(dict.fromkeys(held, stage + _is_classical(step)))
    return [steps[index] for index in np.argsort(stages, kind="stable")]


def _is_classical(step: CircuitInstruction) -> bool:
    return step.is_control_flow() or step.name == "store"


class _Repeater:
    """Rewrites one scope: the circuit, or a block of it."""

    def __init__(
        self,
        scope: QuantumCircuit,
        shadows: Mapping[Clbit, Sequence[Clbit]],
        repeats: Mapping[Clbit, int],
    ) -> None:
        self.scope, self.shadows, self.repeats = scope, shadows, repeats
        self.registers = {
            register: [
                ClassicalRegister(name=f"quiesce_repeat{copy}_{register.name}", bits=list(bits))
                for copy, bits in enumerate(zip(*map(shadows.get, register), strict=True))
            ]
            for register in scope.cregs
            if len(register) and all(bit in shadows for bit in register)
        }

    def build(self) -> QuantumCircuit:
        built = self.scope.copy_empty_like()
        built.add_bits(self._shadows_of(self.scope.clbits))
        for copies in self.registers.values():
            built.add_register(*copies)
        steps = [step for item in self.scope.data for step in self._rewrite(item)]
        return extend(built, [_spanning(step, built) for step in steps])

    def _shadows_of(self, bits: Sequence[Clbit]) -> list[Clbit]:
        return [shadow for bit in bits for shadow in self.shadows.get(bit, ())]

    def _rewrite(self, instruction: CircuitInstruction) -> Iterator[CircuitInstruction]:
        if instruction.is_control_flow():
            clbits = [*instruction.clbits, *self._shadows_of(instruction.clbits)]
            for operation in _without_switch(self._control_flow(instruction)):
                yield CircuitInstruction(operation, instruction.qubits, clbits)
        elif instruction.name == "store":
            store = instruction.operation
            yield CircuitInstruction(Store(store.lvalue, self._parities(store.rvalue)))
        else:
            yield instruction
            if instruction.name.startswith("measure") and instruction.clbits[0] in self.repeats:
                bit = instruction.clbits[0]
                again = instruction.operation.to_mutable()
                again.label = REPEAT_LABEL
                for shadow in self.shadows[bit][: self.repeats[bit]]:
                    yield CircuitInstruction(again, instruction.qubits, [shadow])

    def _control_flow(self, instruction: CircuitInstruction) -> ControlFlowOp:
        def repeated(block: QuantumCircuit) -> QuantumCircuit:
            outer = dict(zip(block.clbits, instruction.clbits, strict=True))
            shadows = {bit: self.shadows[o] for bit, o in outer.items() if o in self.shadows}
            repeats = {bit: self.repeats[o] for bit, o in outer.items() if o in self.repeats}
            return _Repeater(block, shadows, repeats).build()

        operation = map_blocks(instruction.operation, repeated)
        test = condition_of(operation)
        if test is None:
            return operation
        test = self._parities(test)
        if isinstance(operation, SwitchCaseOp):
            return SwitchCaseOp(test, operation.cases_specifier(), label=operation.label)
        kind = IfElseOp if isinstance(operation, IfElseOp) else WhileLoopOp
        return kind(test, *operation.blocks, label=operation.label)

    def _parities(self, node: expr.Expr) -> expr.Expr:
        """The expression, with each repeated bit replaced by the parity of its readouts."""
        if isinstance(node, expr.Var):
            if isinstance(node.var, Clbit):
                copies = self.shadows.get(node.var, ())[: self.repeats.get(node.var, 0)]
            else:
                copies = self.registers.get(node.var, ())
            return reduce(expr.bit_xor, copies, node)
        if isinstance(node, expr.Binary):
            left = self._parities(node.left)
            right = self._parities(node.right)
            return expr.Binary(node.op, left, right, node.type)
        if isinstance(node, expr.Unary):
            return expr.Unary(node.op, self._parities(node.operand), node.type)
        if isinstance(node, expr.Cast):
            return expr.Cast(self._parities(node.operand), node.type, implicit=node.implicit)
        if isinstance(node, expr.Index):
            return expr.Index(self._parities(node.target), self._parities(node.index), node.type)
        return node


def _without_switch(operation: ControlFlowOp) -> list[ControlFlowOp]:
    """A switch as one `if` for each case, since Aer cannot switch on a parity.

    It stays a switch if a case could change the bits that the later ones test.
    """
    if not isinstance(operation, SwitchCaseOp) or any(
        item.name.startswith(("measure", "store"))
        for block in operation.blocks
        for item, _ in walk(block)
    ):
        return [operation]
    labels = [label for label in operation.cases() if label is not CASE_DEFAULT]
    target = expr.lift(operation.target)
    typed = bool if target.type == types.Bool() else int
    tests = {label: expr.equal(target, typed(label)) for label in labels}
    if not tests:
        return [operation]
    tests[CASE_DEFAULT] = expr.logic_not(reduce(expr.logic_or, tests.values()))
    return [
        IfElseOp(reduce(expr.logic_or, map(tests.get, case)), block)
        for case, block in operation.cases_specifier()
    ]


def _spanning(instruction: CircuitInstruction, scope: QuantumCircuit) -> CircuitInstruction:
    """The instruction, widened to the new bits of `scope` if it is a loop's exit."""
    if instruction.name not in JUMPS:
        return instruction
    widened = type(instruction.operation)(scope.num_qubits, scope.num_clbits)
    return CircuitInstruction(widened, scope.qubits, scope.clbits)


def with_measured_resets(
    circuit: QuantumCircuit, device: Device, *, resets: bool = True, preparation: bool = False
) -> QuantumCircuit:
    """The circuit with resets made of a readout and a conditional X, whose error can be amplified.

    With `preparation`, every wire also starts with such a reset.
    """
    if "if_else" not in device.target.operation_names:
        raise NotApplicableError(
            f"Amplifying resets or state preparation needs feed-forward, which {device.name} "
            "lacks. Leave the options resets and preparation off."
        )
    register = ClassicalRegister(circuit.num_qubits, "quiesce_resets")
    bits = dict(zip(circuit.qubits, register, strict=True))
    built = circuit.copy_empty_like()
    built.add_register(register)
    if preparation:
        for qubit, bit in bits.items():
            _append_reset(built, qubit, bit, device)
    if resets:
        _append_replacing_resets(circuit, built, bits, device)
    else:
        extend(built, circuit.data)
    return built


def _append_replacing_resets(
    scope: QuantumCircuit, built: QuantumCircuit, bits: Mapping[Qubit, Clbit], device: Device
) -> None:
    for instruction in scope.data:
        if instruction.name == "reset":
            _append_reset(built, instruction.qubits[0], bits[instruction.qubits[0]], device)
        elif instruction.is_control_flow():
            extra = [bits[qubit] for qubit in instruction.qubits]
            operation = map_blocks(
                instruction.operation, partial(_block_with_resets, extra, device)
            )
            clbits = [*instruction.clbits, *extra]
            extend(built, [CircuitInstruction(operation, instruction.qubits, clbits)])
        else:
            extend(built, [_spanning(instruction, built)])


def _block_with_resets(extra: list[Clbit], device: Device, block: QuantumCircuit) -> QuantumCircuit:
    """The block with measured resets, which use one `extra` bit for each of its qubits."""
    built = block.copy_empty_like()
    built.add_bits(extra)
    _append_replacing_resets(block, built, dict(zip(block.qubits, extra, strict=True)), device)
    return built


def _append_reset(circuit: QuantumCircuit, qubit: Qubit, bit: Clbit, device: Device) -> None:
    flip = QuantumCircuit([qubit], [bit])
    for gate in in_device_gates([XGate()], device):
        flip.append(gate, [qubit])
    extend(circuit, [CircuitInstruction(Measure(), [qubit], [bit])])
    extend(circuit, [CircuitInstruction(IfElseOp((bit, True), flip), [qubit], [bit])])
