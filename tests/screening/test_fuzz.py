"""Generated replies against the properties in `fuzzing`."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fedrobust.screening.npy import view
from tests.flower.fuzzing import MODEL, check_bytes, check_reader, check_round, seeds
from tests.flower.support import npy, npy_with_header

seeded = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
rounds = settings(seeded, max_examples=60)  # Each example runs two rounds.

FLOATS = arrays.floating_dtypes(sizes=(16, 32, 64))
INTEGERS = arrays.integer_dtypes() | arrays.unsigned_integer_dtypes()
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
SOUND = arrays.arrays(FLOATS | INTEGERS | arrays.boolean_dtypes(), SHAPES)
HEADERS = st.builds(
    "{{'descr': {!r}, 'fortran_order': {}, 'shape': {}, }}".format,
    st.sampled_from(["<f4", ">f8", "|b1", "|O", "<U1", "f16", [("a", "<f4")]]),
    st.sampled_from([True, False, None]),
    st.lists(st.integers(-1, 2) | st.integers(), max_size=70).map(tuple),
)
NUMBERS = st.floats() | st.integers()
METRICS = st.fixed_dictionaries({"num-examples": st.just(1)}) | st.dictionaries(
    st.sampled_from(["num-examples", "loss", "(loss)"]) | st.text(),
    NUMBERS | st.lists(st.floats(), max_size=3),
)


@st.composite
def damaged(draw, sources):
    data = bytearray(draw(sources))
    for _ in range(draw(st.integers(1, 3))):
        at, cut = draw(st.integers(0, len(data))), draw(st.sampled_from([0, 1, 1, 1, 1000]))
        data[at : at + cut] = draw(st.binary(min_size=min(cut, 1), max_size=1))
    return bytes(data)


BYTES = (
    st.binary()
    | damaged(SOUND.map(npy))
    | st.builds(npy_with_header, HEADERS, st.binary(max_size=16))
)


@st.composite
def well_shaped(draw):
    """The model's layout, or a batch of it, with any values in any width."""
    batch = draw(st.sampled_from([(), (1,), (3,), (12,)]))
    return {
        key: draw(arrays.arrays(FLOATS if layer.ndim else INTEGERS, batch + layer.shape))
        for key, layer in MODEL.items()
    }


@seeded
@given(SOUND, st.sampled_from("CF"))
def test_the_reader_sees_what_numpy_wrote(layer, order):
    np.testing.assert_array_equal(view(npy(np.array(layer, order=order))), layer, strict=True)


@seeded
@given(BYTES)
def test_any_bytes_are_read_rightly_or_refused(data):
    check_reader(data)


@rounds
@given(
    st.dictionaries(st.sampled_from(list(MODEL)) | st.text(), SOUND | BYTES, max_size=3),
    METRICS,
    st.booleans(),
    st.booleans(),
)
def test_no_layers_or_metrics_hurt_a_round(changes, metrics, is_legacy, is_batched):
    check_round(MODEL | changes, metrics, is_legacy, is_batched)


@rounds
@given(
    well_shaped(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([(0.2, "spectral"), (0.2, "auto"), ("auto", "auto")]),
)
def test_no_values_hurt_a_round(layers, is_legacy, is_batched, epsilon_and_solver):
    check_round(layers, {"num-examples": 1}, is_legacy, is_batched, *epsilon_and_solver)


@rounds
@given(damaged(st.sampled_from(list(seeds()))))
def test_no_damage_to_a_sound_reply_hurts_a_round(data):
    check_bytes(data)
