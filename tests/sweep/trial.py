"""One seed of the sweep: a case with its answer, its fit through the public interface, and a verdict."""

import hashlib
import json
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cmeframework as cme
from tests.sweep.cases import NB_SIZE, draw_case
from tests.sweep.quadrature import NoAnswer, answer_of, errors

_FOLDER = Path(__file__).parent
_SOURCES = b"".join((_FOLDER / f"{name}.py").read_bytes() for name in ("families", "cases", "quadrature"))
CACHE = _FOLDER / ".answers" / hashlib.sha256(_SOURCES).hexdigest()[:12]
_WRONG = 2.0  # times the aimed accuracy


def case_and_answer(seed):
    """The first case of this seed that has an answer. That answer is kept between runs."""
    path = CACHE / f"{seed}.json"
    if path.exists():
        answer = json.loads(path.read_text())
        return draw_case(np.random.default_rng([seed, len(answer["passed_over"])])), answer
    passed_over = []
    while True:
        case = draw_case(np.random.default_rng([seed, len(passed_over)]))
        try:
            answer = {**answer_of(case), "passed_over": passed_over}
        except NoAnswer as reason:
            passed_over.append(str(reason))
            continue
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(answer))
        return case, answer


def is_supported(case):
    return case.noise == "exact" or hasattr(cme, f"{case.noise}Observation")


def posed(case, method="auto"):
    """The estimator, and the data."""
    family, values = case.family, {name: value for name, value in case.start.items() if name != "noise"}
    reactions = [cme.Reaction(equation, **rate) for equation, rate in family.reactions]
    space = cme.StateSpace(cme.ReactionNetwork(family.species, values, reactions))
    priors = cme.ParameterSpace(
        {name: prior.law for name, prior in case.priors.items()},
        bounds={name: prior.bounds for name, prior in case.priors.items() if prior.bounds},
    )
    if case.noise == "exact":
        noise = cme.ExactObservation([family.read])
    else:
        extra = {"size": {family.read: NB_SIZE}} if case.noise == "NegativeBinomial" else {}
        setting = "noise" if "noise" in case.priors else case.truth["noise"]
        noise = getattr(cme, f"{case.noise}Observation")({family.read: setting}, **extra)
    rows, columns = np.indices(case.readings.shape).reshape(2, -1)
    table = pd.DataFrame({"time": case.times[columns], family.read: case.readings.ravel()})
    data = cme.Snapshots(table) if case.snapshots else table.assign(trajectory=rows)
    return cme.PosteriorEstimator(
        cme.TimeIntegrator(space, initial=family.initial), priors, noise, method
    ), data


def judged(case, answer, method="auto"):
    """The `verdict` on a fit, with the facts behind it.

    It is "right" within the aimed accuracy, "near" within twice that, and "silently wrong" beyond, unless it
    has "warned". That a posterior leans on a bound of its prior is a finding and counts as no warning.
    """
    began = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimator, data = posed(case, method)
            posterior = estimator.fit(data)
    except cme.CMEError as error:
        return {"verdict": "refused", "detail": repr(error), "seconds": time.process_time() - began}
    except Exception:
        return {
            "verdict": "crashed",
            "detail": traceback.format_exc(-3),
            "seconds": time.process_time() - began,
        }
    seconds = time.process_time() - began
    excess = errors(answer, posterior.mean(), posterior.std(), posterior.log_evidence)
    doubts = [
        str(warning.message)
        for warning in caught
        if issubclass(warning.category, cme.CMEWarning | RuntimeWarning)
        and "leans on the bound" not in str(warning.message)
    ]
    verdict = "right" if excess.max() <= 1 else "near" if excess.max() <= _WRONG else "silently wrong"
    return {
        "verdict": "warned" if doubts else verdict,
        "detail": f"{posterior.method}, {posterior.stats['likelihoods']} likelihoods, errors "
        f"{excess.round(2)} of the aim, {posterior.error.excess:.2f} reported. "
        f"{' '.join(dict.fromkeys(doubts))}",
        "seconds": seconds,
        "excess": float(excess.max()),
    }
