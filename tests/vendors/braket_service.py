"""A stand-in for the AWS session beneath a real `AwsDevice`, `AwsQuantumTask` and provider."""

import itertools
import json
import re

from botocore.exceptions import ClientError
from botocore.session import Session
from botocore.validate import validate_parameters
from braket.aws import AwsDevice, AwsSession
from braket.default_simulator import StateVectorSimulator
from braket.ir.openqasm import Program
from qiskit_braket_provider import BraketAwsBackend

PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
MOST_PROGRAMS, MOST_SET_SHOTS, LEAST_SHOTS, MOST_SHOTS = 100, 20_000, 10, 5000
_MODEL = Session().get_service_model("braket")


def _header(name):
    return {"braketSchemaHeader": {"name": f"braket.{name}", "version": "1"}}


def refusal(code, status, operation):
    response = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return ClientError(response, operation)


class Braket:
    """A chain of four qubits, numbered from one. With `offline`, results cannot be read."""

    region = "eu-north-1"

    def __init__(self, monkeypatch, vendor, gates, *, sets=True, verbatim=True):
        self.vendor, self.gates, self.sets, self.verbatim = vendor, gates, sets, verbatim
        self.fidelities = {"1-2": 0.98, "2-3": 0.99, "3-4": 0.995}
        self.programs, self.tasks, self.offline = [], {}, False
        self.failing, self._numbers = set(), itertools.count(1)
        self.tags, self.states = {}, {}  # by task
        self.first_state = "COMPLETED"
        self.braket_client = self
        monkeypatch.setattr(AwsSession, "copy_session", lambda session, *a, **kw: session)

    def backend(self):
        arn = f"arn:aws:braket:{self.region}::device/qpu/{self.vendor}/Chain"
        return BraketAwsBackend(device=AwsDevice(arn, aws_session=self))

    def add_braket_user_agent(self, agent):
        pass

    def default_bucket(self):
        return "bucket"

    def get_device(self, arn):
        program = {
            "supportedOperations": self.gates,
            "supportedPragmas": ["verbatim"] * self.verbatim,
        }
        actions = {PROGRAM: program}
        if self.sets:
            limits = {"maximumExecutables": MOST_PROGRAMS, "maximumTotalShots": MOST_SET_SHOTS}
            actions[PROGRAM_SET] = limits
        graph = {"1": ["2"], "2": ["1", "3"], "3": ["2", "4"], "4": ["3"]}
        capabilities = {
            **_header(f"device_schema.{self.vendor}.{self.vendor}_device_capabilities"),
            "service": {"executionWindows": [], "shotsRange": [LEAST_SHOTS, MOST_SHOTS]},
            "action": {k: {"actionType": k, "version": ["1"], **v} for k, v in actions.items()},
            "deviceParameters": {},
            "paradigm": {
                "qubitCount": 4,
                "nativeGateSet": self.gates,
                "connectivity": {
                    "fullyConnected": self.vendor == "ionq",
                    "connectivityGraph": graph,
                },
            },
            "standardized": self._calibration() if self.vendor == "iqm" else None,
        }
        return {
            "deviceName": "Chain",
            "deviceStatus": "ONLINE",
            "deviceType": "QPU",
            "providerName": self.vendor,
            "deviceCapabilities": json.dumps(capabilities),
        }

    def _calibration(self):
        def rated(name, fidelity):
            return {"fidelityType": {"name": name}, "fidelity": fidelity}

        time = {"value": 1e-4, "unit": "S"}
        one = {
            "T1": time,
            "T2": time,
            "oneQubitFidelity": [rated("READOUT", 0.99), rated("RB", 0.999)],
        }
        return {
            "oneQubitProperties": dict.fromkeys("1234", one),
            "twoQubitProperties": {
                edge: {"twoQubitGateFidelity": [{"gateName": "CZ", **rated("RB", fidelity)}]}
                for edge, fidelity in self.fidelities.items()
            },
        }

    def create_quantum_task(self, *, action, shots, **options):
        action = json.loads(action)
        sources = [program["source"] for program in action.get("programs", [action])]
        each = shots // len(sources)
        if len(sources) > MOST_PROGRAMS or shots > MOST_SET_SHOTS:
            raise refusal("ValidationException", 400, "CreateQuantumTask")
        assert LEAST_SHOTS <= each <= MOST_SHOTS
        self.programs += [(source, each) for source in sources]
        arn = f"arn:aws:braket:{self.region}:0:quantum-task/{next(self._numbers)}"
        self.tags[arn], self.states[arn] = options.get("tags", {}), self.first_state
        results = [self._run(source, each) for source in sources]
        if "programs" in action:
            self.tasks[arn] = PROGRAM_SET, _set_result(arn, action, results, shots)
        else:
            self.tasks[arn] = PROGRAM, results[0]
        return arn

    def _run(self, source, shots):
        """The measured qubits come in an order of the service's own, which it states."""
        result = json.loads(StateVectorSimulator().run(Program(source=source), shots=shots).json())
        measured = [int(qubit) for qubit in re.findall(r"measure \D+(\d+)", source)]
        order = [*range(1, len(measured)), 0]
        result["measurements"] = [[int(shot[k]) for k in order] for shot in result["measurements"]]
        result["measuredQubits"] = [measured[k] for k in order]
        return result

    def get_quantum_task(self, arn):
        if arn not in self.tasks:
            raise refusal("ResourceNotFoundException", 404, "GetQuantumTask")
        return {
            "quantumTaskArn": arn,
            "status": "FAILED" if arn in self.failing else self.states[arn],
            "failureReason": "The fridge is warm" if arn in self.failing else None,
            "actionMetadata": {"actionType": self.tasks[arn][0]},
            "queueInfo": {
                "queue": "QUANTUM_TASKS_QUEUE",
                "position": "1",
                "queuePriority": "Normal",
            },
            "outputS3Bucket": "bucket",
            "outputS3Directory": arn,
        }

    def search_quantum_tasks(self, **query):
        """Two tasks at a time. The request is checked against the SDK's model of the service."""
        validate_parameters(query, _MODEL.operation_model("SearchQuantumTasks").input_shape)
        start, arns = int(query.get("nextToken", 0)), list(self.tasks)
        tasks = [{"quantumTaskArn": arn, "tags": self.tags[arn]} for arn in arns[start : start + 2]]
        more = {"nextToken": str(start + 2)} if start + 2 < len(arns) else {}
        return {"quantumTasks": tasks, **more}

    def cancel_quantum_task(self, arn):
        if self.states[arn] != "QUEUED":
            raise refusal("ConflictException", 409, "CancelQuantumTask")
        self.states[arn] = "CANCELLED"

    def retrieve_s3_object_body(self, bucket, key):
        if self.offline:
            raise ConnectionError
        return json.dumps(self.tasks[key.removesuffix("/results.json")][1])


def _set_result(arn, action, results, shots):
    programs = [
        {
            **_header("task_result.program_result"),
            "source": program,
            "additionalMetadata": {},
            "executableResults": [
                {
                    **_header("task_result.program_set_executable_result"),
                    "inputsIndex": 0,
                    "measurements": result["measurements"],
                    "measuredQubits": result["measuredQubits"],
                }
            ],
        }
        for program, result in zip(action["programs"], results, strict=True)
    ]
    metadata = {
        **_header("task_result.program_set_task_metadata"),
        "id": arn,
        "deviceId": "Chain",
        "requestedShots": shots,
        "successfulShots": shots,
        "totalFailedExecutables": 0,
        "programMetadata": [{"executables": [{}]} for _ in programs],
    }
    header = _header("task_result.program_set_task_result")
    return {**header, "programResults": programs, "taskMetadata": metadata}
