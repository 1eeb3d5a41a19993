"""Learning a sparse Pauli-Lindblad model of each layer: the experiments, their fit, the model."""
