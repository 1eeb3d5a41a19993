"""qiskit-algorithms gives with this Estimator what it gives with Qiskit's exact one."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import ParameterVector
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import (
    VQD,
    VQE,
    AdaptVQE,
    TimeEvolutionProblem,
    TrotterQRTE,
    VarQITE,
    VarQRTE,
    gradients,
)
from qiskit_algorithms.optimizers import GradientDescent
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_algorithms.time_evolvers import variational
from scipy.optimize import OptimizeResult

import quiesce as qs
from tests.devices import line

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IZ", "II"], [0.5, 0.4, 0.6, -1])
START = np.array([1.0, 0.4])
OTHERS = [SparsePauliOp("ZI"), SparsePauliOp("II", 0), SparsePauliOp("II", 2)]


def ansatz():
    angles, circuit = ParameterVector("t", 2), QuantumCircuit(2)
    circuit.ry(angles[0], 0)
    circuit.cx(0, 1)
    circuit.rx(angles[1], 1)
    return circuit


def gradient(kind, *arguments, **options):
    def solve(estimator):
        job = kind(estimator, *arguments, **options).run([ansatz()], [HAMILTONIAN], [START])
        return job.result().gradients

    return solve


def tensor(estimator):
    return gradients.LinCombQGT(estimator).run([ansatz()], [START]).result().qgts


def fisher(estimator):
    return gradients.QFI(gradients.LinCombQGT(estimator)).run([ansatz()], [START]).result().qfis


def descent():
    return GradientDescent(maxiter=2, learning_rate=0.3, perturbation=0.5)


def vqe(estimator):
    slope = gradients.ParamShiftEstimatorGradient(estimator)
    solver = VQE(estimator, ansatz(), descent(), gradient=slope, initial_point=START)
    result = solver.compute_minimum_eigenvalue(HAMILTONIAN, OTHERS)
    return [result.eigenvalue, *(value for value, _ in result.aux_operators_evaluated)]


def step(fun, x0, jac=None, bounds=None):
    """An optimiser that takes no random choice and magnifies no noise."""
    x = x0 + 0.3 * fun(x0)
    return OptimizeResult(x=x, fun=fun(x), nfev=2)


def vqd(estimator):
    fidelity = ComputeUncompute(StatevectorSampler(seed=0, default_shots=20_000))
    solver = VQD(estimator, fidelity, ansatz(), step, k=2, betas=[1, 1], initial_point=START)
    return solver.compute_eigenvalues(HAMILTONIAN).eigenvalues


def adapt(estimator):
    state = QuantumCircuit(2)
    state.h([0, 1])
    pool = [SparsePauliOp("YZ"), SparsePauliOp("ZY")]
    solver = VQE(estimator, QuantumCircuit(2), step)
    solver = AdaptVQE(solver, operators=pool, initial_state=state, max_iterations=1)
    return solver.compute_minimum_eigenvalue(HAMILTONIAN).eigenvalue


def evolved(kind, principle, derivative):
    def solve(estimator):
        slope = gradients.LinCombEstimatorGradient(estimator, derivative_type=derivative)
        rule = principle(gradients.LinCombQGT(estimator), slope)
        evolver = kind(ansatz(), START, rule, estimator, num_timesteps=1)
        result = evolver.evolve(TimeEvolutionProblem(HAMILTONIAN, 0.3, aux_operators=OTHERS[:1]))
        return [*result.parameter_values[-1], result.aux_ops_evaluated[0][0]]

    return solve


def trotter(estimator):
    state = ansatz().assign_parameters(START)
    problem = TimeEvolutionProblem(HAMILTONIAN, 0.6, state, aux_operators=OTHERS)
    # Qiskit's estimator would exponentiate an evolution gate exactly, which no device can.
    gates = generate_preset_pass_manager(0, basis_gates=["u", "cx"])
    result = TrotterQRTE(estimator=estimator, num_timesteps=2, transpiler=gates).evolve(problem)
    return [value for value, _ in result.aux_ops_evaluated]


KINDS = gradients.DerivativeType
SOLVERS = {
    "parameter shift": gradient(gradients.ParamShiftEstimatorGradient),
    "finite differences": gradient(gradients.FiniteDiffEstimatorGradient, 0.3),
    "SPSA": gradient(gradients.SPSAEstimatorGradient, 0.3, seed=0),
    "combination": gradient(gradients.LinCombEstimatorGradient),
    "complex": gradient(gradients.LinCombEstimatorGradient, derivative_type=KINDS.COMPLEX),
    "QGT": tensor,
    "QFI": fisher,
    "VQE": vqe,
    "VQD": vqd,
    "AdaptVQE": adapt,
    "VarQITE": evolved(VarQITE, variational.ImaginaryMcLachlanPrinciple, KINDS.REAL),
    "VarQRTE": evolved(VarQRTE, variational.RealMcLachlanPrinciple, KINDS.IMAG),
    "TrotterQRTE": trotter,
}


@pytest.mark.parametrize("name", SOLVERS)
def test_an_algorithm_gives_the_exact_estimators_value(name):
    ours = SOLVERS[name](qs.Estimator(qs.Simulator(line(3)), shots=10**8, seed=0))
    np.testing.assert_allclose(ours, SOLVERS[name](StatevectorEstimator()), atol=3e-3)


@pytest.mark.parametrize("options", [{}, {"shots": 40_000}])
def test_imaginary_time_moves_a_parameter_under_a_precision_and_under_shots(options):
    circuit = QuantumCircuit(1)
    circuit.ry(ParameterVector("t", 1)[0], 0)
    estimator = qs.Estimator(qs.Simulator(line(2)), seed=0, **options)
    rule = variational.ImaginaryMcLachlanPrinciple(
        gradients.LinCombQGT(estimator), gradients.LinCombEstimatorGradient(estimator)
    )
    evolver = VarQITE(circuit, [1.0], rule, estimator, num_timesteps=1)
    result = evolver.evolve(TimeEvolutionProblem(SparsePauliOp("Z"), 0.1))
    assert result.parameter_values[-1][0] == pytest.approx(1 + 0.2 * np.sin(1), abs=0.01)
