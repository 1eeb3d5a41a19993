"""Every public object can be pickled, copied, and sent to another process."""

import copy
import inspect
import multiprocessing
import pickle
import pydoc
from dataclasses import fields

import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.providers import JobStatus

import quiesce as qs
from quiesce import errors, runtime
from quiesce.cli import run as cli
from quiesce.methods import NAMES, method_class
from quiesce.workflow.options import RunOptions
from tests.devices import line
from tests.warned import BIAS, NO_DECAY, RANGE, tolerates

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)
TARGET = line(3, error=lambda edge: 0.01, readout=0.01)
CIRCUIT = QuantumCircuit(3)
CIRCUIT.sx([0, 1])
CIRCUIT.cz([0, 1], [1, 2])
CIRCUIT.rz(0.4, 0)
CIRCUIT.sx(0)
PUBS = [(CIRCUIT, ["IIZ", "IZZ"])]


def pickled(item):
    return pickle.loads(pickle.dumps(item))


@pytest.fixture(params=[pickled, copy.deepcopy], ids=["pickle", "deepcopy"])
def copied(request):
    return request.param


def values(estimator):
    return estimator.run(PUBS).result()[0].data.evs.tolist()


def ours(seed=1, **options):
    return qs.Estimator(qs.Simulator(TARGET), "zne", shots=4000, seed=seed, **options)


def runtimes():
    return runtime.Estimator(qs.Simulator(TARGET), {"resilience_level": 2, "seed_estimator": 1})


def on_a_sampler():
    return qs.Estimator(TARGET, "none", shots=100, seed=1, sampler=StatevectorSampler(seed=1))


@pytest.mark.parametrize("make", [ours, runtimes, on_a_sampler])
def test_a_copy_of_an_estimator_goes_on_as_the_original_does(make, copied):
    estimator = make()
    for _ in range(2):
        twin = copied(estimator)
        assert values(twin) == values(estimator)


def test_a_copy_keeps_the_checkpoint(copied, tmp_path):
    first = values(estimator := ours(checkpoint=tmp_path / "run"))
    second = values(copied(estimator))
    again = ours(seed=2, checkpoint=tmp_path / "run")
    assert [values(again), values(again)] == [first, second]


def test_copies_without_a_seed_take_shots_of_their_own(copied):
    estimator = ours(seed=None)
    assert (
        len({tuple(values(own)) for own in [copied(estimator), copied(estimator), estimator]}) == 3
    )


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_estimators_run_in_a_pool_after_a_run_here():
    estimators = [ours(), runtimes()]
    for estimator in estimators:
        values(estimator)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map_async(values, estimators).get(120) == list(map(values, estimators))


def test_a_copy_of_runtimes_options_is_its_own(copied):
    options = runtime.EstimatorOptions(resilience={"zne": {"noise_factors": (1, 2)}})
    twin = copied(options)
    assert twin == options
    twin.resilience.zne.noise_factors = (1, 3)
    assert options.resilience.zne.noise_factors == (1, 2)
    with pytest.raises(qs.QuiesceError, match="noise_factors"):
        twin.resilience.zne.noise_factor = (1, 3)


def test_jobs_plans_and_results(copied):
    estimator = ours()
    plans, job = estimator.plan(PUBS), estimator.run(PUBS)
    twin = copied(job)
    assert (twin.job_id(), twin.status(), twin.usage()) == (
        job.job_id(),
        JobStatus.DONE,
        job.usage(),
    )
    assert not twin.cancel()
    assert str(copied(plans)) == str(plans)
    (result,) = job.result()
    counts = result.variants[0].bitstrings()
    for own in twin.result()[0], copied(result):
        assert str(own) == str(own.combine()) == str(result)
        assert own.variants[0].bitstrings() == counts


def test_a_failed_job_keeps_its_error(copied):
    job = qs.Estimator(qs.Simulator(TARGET), "zne", shots=1).run(PUBS)
    with pytest.raises(qs.QuiesceError, match="cannot cover"):
        copied(job).result()


def test_the_other_public_objects(copied):
    noise = qs.learn_noise(CIRCUIT, qs.Simulator(TARGET), shots=20_000, seed=0)
    assert (copied(qs.PEA(noise=noise)).noise.rates == noise.rates).all()
    for name in NAMES:
        assert copied(method_class(name)()) == method_class(name)()
    layouts = qs.layouts.search(CIRCUIT, TARGET)
    assert copied(layouts).layouts.tolist() == layouts.layouts.tolist()
    fit = qs.extrapolate([1, 3, 5], [0.8, 0.5, 0.32], [0.01] * 3)
    assert copied(fit).value == fit.value


def test_every_error(copied):
    for kind in vars(errors).values():
        if isinstance(kind, type) and issubclass(kind, Exception):
            twin = copied(kind("The cause."))
            assert (type(twin), str(twin)) == (kind, "The cause.")


def test_every_front_door_has_the_same_defaults():
    names = {field.name for field in fields(RunOptions)}
    for door in qs.Estimator, cli.command:
        parameters = inspect.signature(door).parameters
        defaults = {name: parameters[name].default for name in names & parameters.keys()}
        assert len(defaults) > 12
        assert RunOptions.read(**defaults) == RunOptions()


def test_the_signature_and_help_show_the_real_options():
    parameters = inspect.signature(qs.Estimator).parameters
    assert list(parameters)[:3] == ["backend", "method", "shots"]
    assert parameters["max_shots"].default == 10**7
    text = pydoc.render_doc(qs.Estimator, renderer=pydoc.plaintext)
    assert "Estimator(backend" in text
    assert all(f"{name}: " in qs.Estimator.__doc__ for name in parameters)
