"""Random fits from rough starts, each against quadrature. `python -m tests.sweep` runs any number."""

import pytest

from tests.sweep.trial import case_and_answer, judged

QUICK, LONG = range(6), range(6, 300)


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in LONG)])
def test_a_fit_is_right_or_says_that_it_is_not(seed):
    result = judged(*case_and_answer(seed))
    allowed = ("right",) if seed in QUICK else ("right", "near", "warned")
    assert result["verdict"] in allowed, result["detail"]
