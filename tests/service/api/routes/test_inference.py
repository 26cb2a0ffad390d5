import json

import numpy as np
import pytest
import tritonclient.http as triton
from pytest import approx  # noqa: PT013
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from fewfit_service.example import FLIGHT
from tests.service.helpers import fit, ok, simulate

X = np.random.default_rng(0).normal(size=(3, 4))


@pytest.fixture
def client(one_server):
    with triton.InferenceServerClient(one_server.url.removeprefix("http://")) as client:
        yield client


@pytest.fixture
def numeric(http):
    """The name of a model of four numeric features, which these tests share and do not change."""
    if not http.get("/v1/models/numeric").is_success:
        fit(http, simulate(http, features=4)["id"], "numeric")
    return "numeric"


def tensor(name, values, **how):
    made = triton.InferInput(name, values.shape, np_to_triton_dtype(values.dtype))
    return made.set_data_from_numpy(values, **how)


def predict(server, name, **body):
    return ok(server.http.post(f"/v1/models/{name}/predict", json=body))


def test_health_and_metadata(client, numeric):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.is_model_ready(numeric, "1")
    assert not client.is_model_ready(numeric, "2")
    assert client.get_server_metadata()["extensions"] == ["binary_tensor_data"]
    found = client.get_model_metadata(numeric)
    assert found["versions"] == ["1"]
    assert found["inputs"][0] == {"name": "x", "datatype": "FP64", "shape": [-1, 4]}
    assert [t["name"] for t in client.get_model_metadata("flights")["inputs"]] == [*FLIGHT, "task"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32])
@pytest.mark.parametrize("binary", [True, False])
def test_triton_gets_the_numbers_of_predict(one_server, client, numeric, dtype, binary):
    x, tasks = (3 * X).astype(dtype), ["7", "0", "7"]
    inputs = [
        tensor("x", x, binary_data=binary),
        tensor("task", np.array(tasks, dtype=object), binary_data=binary),
    ]
    outputs = None if binary else [triton.InferRequestedOutput("prediction", binary_data=False)]
    result = client.infer(numeric, inputs, "1", outputs, request_id="r1")
    expected = predict(one_server, numeric, x=x.tolist(), task=tasks)["predictions"]
    assert result.as_numpy("prediction").tolist() == expected
    assert result.get_response()["id"] == "r1"


def test_a_tensor_for_each_feature_and_options_as_parameters(one_server, client):
    inputs = [
        tensor(name, np.array([[value]] * 2, dtype=object if name == "season" else float))
        for name, value in FLIGHT.items()
    ]
    options = {"task": "EWR-IAD", "level": 0.9}
    result = client.infer("flights", inputs, parameters=options)
    expected = predict(one_server, "flights", x=[FLIGHT] * 2, **options)
    assert result.as_numpy("prediction") == approx(expected["predictions"])
    assert result.as_numpy("upper") == approx(expected["upper"])

    named = client.infer("flights", [*inputs, tensor("Task", np.array(["EWR-IAD"], dtype=object))])
    assert named.as_numpy("prediction") == approx(expected["predictions"])

    with pytest.raises(InferenceServerException, match="season"):
        client.infer("flights", inputs[1:])
    with pytest.raises(InferenceServerException, match="nobody"):
        client.infer("flights", inputs, parameters={"task": "nobody"})


@pytest.mark.parametrize(
    ("change", "tail", "cause"),
    [
        ({"data": [[1, 2, 3]]}, b"", "3 values"),
        ({"data": [1, 2, 3, 4], "shape": [2, 2]}, b"", "[n, 4]"),
        ({"data": [1, 2, 3, None]}, b"", "x3"),
        ({"datatype": "FP128"}, b"", "datatype"),
        ({"parameters": {"binary_data_size": 32}}, bytes(31), "binary_data_size"),
        ({"parameters": {"binary_data_size": 31}}, bytes(31), "not FP64"),
        ({"parameters": {"binary_data_size": 32}}, bytes(33), "no input"),
        ({"parameters": {"binary_data_size": 32}}, np.full(4, np.nan).tobytes(), "x0"),
        ({"parameters": {"binary_data_size": 5}, "datatype": "BYTES"}, b"\x09\0\0\0a", "not BYTES"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_tensor_is_refused_in_the_protocols_shape(one_server, numeric, change, tail, cause):
    head = json.dumps({"inputs": [{"name": "x", "shape": [1, 4], "datatype": "FP64", **change}]})
    response = one_server.http.post(
        f"/v2/models/{numeric}/infer",
        content=head.encode() + tail,
        headers={"Inference-Header-Content-Length": str(len(head))},
    )
    assert (response.status_code, list(response.json())) == (400, ["error"])
    assert cause in response.json()["error"]
