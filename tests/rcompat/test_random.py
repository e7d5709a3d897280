import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rcompat import RRandom
from rcompat.session import function

in_r = function("""function(seed, names, arguments) {
  set.seed(seed)
  draws <- unname(Map(do.call, names, arguments))
  list(draws = draws, state = globalenv()$.Random.seed[-1] %% 2^32)
}""")


def assert_same_stream(seed, calls):
    expected = in_r(seed, [name for name, _ in calls], [arguments for _, arguments in calls])
    rng = RRandom(seed)
    for (name, arguments), draws in zip(calls, expected["draws"], strict=True):
        # Where the compiler fuses a multiply with an add, the last bit may differ.
        assert_allclose(
            getattr(rng, name)(**arguments), draws, rtol=1e-15, atol=1e-15, err_msg=str(arguments)
        )
    assert_array_equal(rng.state, expected["state"])


def test_recorded_values():
    assert RRandom(1).runif(2).tolist() == [0.26550866314209998, 0.37212389963679016]
    assert RRandom(1).rexp(3).tolist() == [0.75518183312834519, 1.18164277910710602, 0.14570672670379281]
    assert_allclose(RRandom(1).rnorm(2), [-0.62645381074233242, 0.18364332422208224], rtol=1e-15)
    assert RRandom(1).sample(list("abcdefghij"), 4).tolist() == list("idga")
    assert RRandom(1).state[:3].view(np.int32).tolist() == [624, -169270483, -442010614]


@pytest.mark.quantreg
@pytest.mark.parametrize("seed", [0, 10, -7, 2**31 - 1])
def test_interleaved_calls(seed):
    calls = [
        ("runif", {"n": 700, "min": -2, "max": 3}),
        ("rexp", {"n": 41}),
        ("rnorm", {"n": 5000, "mean": 1, "sd": 2}),
        ("rexp", {"n": 70_000, "rate": 3}),
        ("sample", {"x": 50}),
        ("rnorm", {"n": 7, "mean": [1, 2], "sd": [1, 0, 3]}),
        ("runif", {"n": 3, "min": 1, "max": 1}),
        ("rexp", {"n": 0}),
        ("sample", {"x": [2.5, 7, 9], "size": 20, "replace": True}),
        *[("rexp", {"n": 1})] * 50,
    ]
    assert_same_stream(seed, calls)


@pytest.mark.quantreg
@pytest.mark.parametrize("replace", [True, False])
def test_equal_probabilities(replace):
    sizes = [1, 2, 3, 64, 2**15, 2**15 + 1, 2**16, 2**16 + 1, 10**7, 10**7 + 1, 2**31 + 5, 2**50 + 1]
    calls = [("sample", {"x": n, "size": min(n, k), "replace": replace}) for n in sizes for k in (0, 1, 5000)]
    assert_same_stream(4, calls)


@pytest.mark.quantreg
@pytest.mark.parametrize("replace", [True, False])
def test_weights_with_and_without_ties(replace):
    rng, calls = np.random.default_rng(0), []
    for n in [1, 2, 3, 4, 7, 20, 200, 201, 260, 1000]:
        for prob in (np.ones(n), rng.random(n), rng.integers(0, 4, n) + np.eye(n)[0], np.full(n, 0.1)):
            for size in (1, 2000 if replace else int(np.count_nonzero(prob))):
                calls.append(("sample", {"x": n, "size": size, "replace": replace, "prob": prob}))
    assert_same_stream(5, calls)


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.75])
def test_which_uniforms_give_the_first_of_two_values(tau):
    u = RRandom(3).runif(1000)
    first = RRandom(3).sample([True, False], 1000, replace=True, prob=[tau, 1 - tau])
    assert_array_equal(first, u <= tau if tau > 0.5 else u > 1 - tau)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda rng: pickle.loads(pickle.dumps(rng))])
def test_a_copy_goes_on_alone_from_the_same_place(clone):
    rng = RRandom(2)
    rng.rexp(5)
    other, before = clone(rng), rng.state
    draws = other.runif(3)
    assert before.dtype == np.uint32 and not np.array_equal(other.state, before)
    assert_array_equal(rng.state, before)
    assert_array_equal(rng.runif(3), draws)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: RRandom(2**31), "seed must"),
        (lambda _: RRandom(None), "seed must"),
        (lambda rng: rng.runif(-1), "n must"),
        (lambda rng: rng.runif(1, 2, 1), "above max"),
        (lambda rng: rng.rexp(1, 0), "positive"),
        (lambda rng: rng.rnorm(1, np.nan), "finite"),
        (lambda rng: rng.rnorm(1, 0, -1), "negative"),
        (lambda rng: rng.sample(3, 4), "replace=True"),
        (lambda rng: rng.sample([], 1, True), "empty"),
        (lambda rng: rng.sample(3, prob=[1, 1]), "one weight to each"),
        (lambda rng: rng.sample(2, prob=[1, -1]), "negative"),
        (lambda rng: rng.sample(3, 2, prob=[1, 0, 0]), "needs 2"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call(RRandom(1))
