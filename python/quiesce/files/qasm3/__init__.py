"""OpenQASM 3, from the reference parser's tree to a circuit.

Qiskit's importer lacks constants, computed indices and Braket's gates, and takes a gate's
arguments in the alphabetical order of their names.
"""
