"""The likelihood of trajectories, experiments and snapshots as a function of the parameters."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme
from benchmarks.networks import dusp1
from cmeframework.inference.likelihood.total import Likelihood
from tests.networks import ENGINES, Fluorescence, birth_death, dense_dimers, dimers, integrator
from tests.shared_files import shared_file

both_engines = pytest.mark.parametrize("engine", ENGINES)

NAMES, POINTS = ["sigma", "make"], np.array([[0.8, 3.0], [1.4, 2.0]])
GFP = pd.DataFrame({"time": [0.5, 1.5], "gfp": [2.2, 6.8]})


def dense_course(data, sigma, make, bind=0.4, start=(3, 0)):
    chain = dense_dimers(make, bind)
    weights = {t: stats.norm.pdf(y, chain.states @ [1, 2], sigma) for t, y in data.to_numpy()}
    return chain.smooth(chain.point(start), weights).log_likelihood


@both_engines
def test_experiments_share_the_inferred_parameters(engine):
    dosed = cme.Experiment(GFP, initial={"Dimer": 2}, parameters={"bind": 0.9})
    likelihood = Likelihood(integrator(dimers(), engine), Fluorescence(), [GFP, dosed], NAMES)
    expected = [dense_course(GFP, *p) + dense_course(GFP, *p, bind=0.9, start=(3, 2)) for p in POINTS]
    assert likelihood(POINTS) == pytest.approx(expected, abs=2e-5)
    assert likelihood.engine == engine
    parts = cloudpickle.loads(cloudpickle.dumps(likelihood.parts()))
    assert len(parts) == 2 and sum(part(POINTS).log_likelihood for part in parts) == pytest.approx(
        expected, abs=2e-5
    )


@both_engines
def test_impossible_points_give_minus_infinity(engine):
    data = pd.DataFrame({"time": [1.0], "X": [2]})
    likelihood = Likelihood(integrator(birth_death(), engine), cme.ExactObservation("X"), data, ["b"])
    expected = [-np.inf, stats.poisson.logpmf(2, 4 * (1 - np.exp(-1)))]
    assert likelihood([[0.0], [4.0]]) == pytest.approx(expected, abs=1e-5)


@both_engines
@pytest.mark.parametrize("columns", [["gfp"], ["gfp", "Dimer"], ["Protein", "gfp", "Dimer"]])
def test_snapshots_with_any_observation_model(engine, columns):
    cells = pd.DataFrame(
        {
            "time": [1.0, 0.0, 1.0, 1.0, 2.0, 2.0],
            "gfp": [4.1, 3.3, 4.1, np.nan, 0.2, 9.5],
            "Dimer": [1, 0, 1, 2, np.nan, 3],
            "Protein": [2, 3, 2, 1, np.nan, np.nan],
        }
    )
    models = {
        "gfp": Fluorescence(),
        "Dimer": cme.BinomialObservation({"Dimer": 0.7}),
        "Protein": cme.ExactObservation("Protein"),
    }
    model = np.prod([models[column] for column in columns])

    def dense(sigma, make):
        chain = dense_dimers(make)
        (protein, dimer), laws = chain.states.T, {t: chain.solve(chain.point((3, 0)), t) for t in (0, 1, 2)}
        weights = {
            "gfp": lambda y: stats.norm.pdf(y, protein + 2 * dimer, sigma),
            "Dimer": lambda y: stats.binom.pmf(y, dimer, 0.7),
            "Protein": lambda y: protein == y,
        }
        ones = np.ones(len(protein))
        return sum(
            np.log(
                laws[cell.time]
                @ np.prod([ones, *(weights[c](y) for c, y in cell[columns].dropna().items())], axis=0)
            )
            for _, cell in cells.iterrows()
        )

    likelihood = Likelihood(integrator(dimers(), engine), model, cme.Snapshots(cells), NAMES)
    assert likelihood(POINTS) == pytest.approx([dense(*point) for point in POINTS], abs=2e-5)
    assert likelihood.courses is None


def test_snapshots_far_in_the_tail_from_a_stationary_start():
    cells = cme.Snapshots(pd.DataFrame({"time": [0, 3, 3], "X": [3, 5, 45]}))
    solver = integrator(birth_death(), "auto", initial="stationary")
    likelihood = Likelihood(solver, cme.ExactObservation("X"), cells, ["b"])
    expected = [stats.poisson.logpmf([3, 5, 45], mean).sum() for mean in (4, 9)]
    assert [likelihood([mean])[0] for mean in (4, 9)] == pytest.approx(expected, abs=1e-4)


def test_an_impossible_cell_is_named():
    cells = cme.Snapshots(pd.DataFrame({"time": [1, 1], "X": [3, 6]}))
    smoother = cme.Smoother(integrator(birth_death(0.0, start=5), "auto"), cme.ExactObservation("X"))
    with pytest.raises(cme.DataError, match=r"cannot produce the cell in row 1 \(time 1\)"):
        smoother.filter(cells)


def test_dusp1_at_the_reference_fit():
    frame = pd.read_csv(shared_file("data", "dusp1_dex_100nM.csv"))
    cells = cme.Snapshots(frame.rename(columns={"replicate": "trajectory"}))  # which snapshots ignore
    smoother = cme.Smoother(
        integrator(dusp1(), "auto", initial="stationary"), cme.ExactObservation(["rna_nuclear"])
    )
    assert smoother.filter(cells).log_likelihood == pytest.approx(-44909.99, abs=0.05)


def test_the_fingerprint_follows_what_changes_the_answer():
    def fingerprint(data=GFP, model=None, network=None, **settings):
        solver = integrator(network or dimers(), "auto", **settings)
        likelihood = Likelihood(solver, model or Fluorescence(), data, ["make"])
        return likelihood.digest(), likelihood.noise_responses(np.ones((1, 1))).tobytes()

    class Brighter(Fluorescence):
        def log_likelihood(self, reading, counts, values):
            return super().log_likelihood({"gfp": reading["gfp"] / 2}, counts, values)

    assert fingerprint() == fingerprint(GFP.assign(note="unused"), threads=1)
    others = [
        fingerprint(GFP.assign(gfp=[2.2, 6.9])),
        fingerprint(GFP.assign(trajectory=[0, 1])),
        fingerprint(cme.Snapshots(GFP)),
        fingerprint(cme.Experiment(GFP, initial={"Dimer": stats.poisson(1)})),
        fingerprint(cme.Experiment(GFP, initial={"Dimer": stats.poisson(2)})),
        fingerprint(model=Brighter()),
        fingerprint(network=dimers().with_parameters(bind=0.5)),
        fingerprint(tol=1e-8),
    ]
    assert len({fingerprint(), *others}) == len(others) + 1


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        (GFP, ["mak"], "Did you mean 'make'"),
        (cme.Experiment(GFP, parameters={"bnd": 1}), ["make"], "sets 'bnd', which is no parameter"),
        (cme.Experiment(GFP, parameters={"make": 1}), ["make"], "both set by an experiment and inferred"),
    ],
)
def test_bad_names_are_explained(data, names, message):
    with pytest.raises(cme.ModelError, match=message):
        Likelihood(integrator(dimers(), "auto"), Fluorescence(), data, names)


@pytest.mark.parametrize("wrap", [list, lambda frames: cme.Snapshots(pd.concat(frames))])
def test_focus_stays_accurate_where_the_prior_and_other_data_hold_the_posterior(wrap):
    frames = [pd.DataFrame({"time": [30.0], "X": [count]}) for count in (2, 150)]
    likelihood = Likelihood(integrator(birth_death(), "auto"), cme.ExactObservation("X"), wrap(frames), ["b"])
    prior = stats.gamma(300, scale=0.1)
    focused = likelihood.focused(lambda points: prior.logpdf(points[:, 0]))
    focused(np.array([[2.0], [76.0], [150.0]]))
    near = np.linspace(33, 42, 8)
    expected = stats.poisson.logpmf([[2], [150]], near).sum(axis=0)
    assert focused(near[:, None]) == pytest.approx(expected, abs=1e-3)
