import inspect
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cmeframework as cme
from benchmarks.problems import PROBLEMS
from cmeframework.io.problem.network import SBML_KEYS
from cmeframework.io.problem.solver import SOLVER_KEYS
from tests.small_problem import NOISE, PRIORS, write_problem

MODELS = Path(__file__).parents[2] / "models"
DATA = 'data = "counts.csv"\n'
COUNTS = np.arange(60)
BORN = stats.poisson.pmf(COUNTS, 3)


def log_likelihood(path):
    problem = cme.Problem(path)
    return problem.smoother.filter(problem.data).log_likelihood


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        ('"exact"', COUNTS == 2),
        ('{ model = "gaussian", sigma = 0.7 }', stats.norm.pdf(2, COUNTS, 0.7)),
        ('{ model = "Log-normal", sigma = 0.3, offset = 2 }', stats.lognorm.pdf(2, 0.3, scale=COUNTS + 2)),
        ('{ model = "poisson", scale = "0.5" }', stats.poisson.pmf(2, 0.5 * COUNTS)),
        ('{ model = "binomial", p = 0.4 }', stats.binom.pmf(2, COUNTS, 0.4)),
        ('{ model = "binomial", p = "q" }\n[parameters]\nq = 0.6', stats.binom.pmf(2, COUNTS, 0.6)),
    ],
)
def test_each_noise_model(tmp_path, noise, density):
    path = write_problem(tmp_path, f"{DATA}[noise]\nX = {noise}\n", counts="time,X\n1,2\n")
    assert log_likelihood(path) == pytest.approx(np.log(BORN @ density), abs=1e-5)


def test_a_reading_of_an_observable_in_a_renamed_column(tmp_path):
    text = """
        data = { file = "counts.csv", rename = { Hours = "time", "GFP spots" = "twice" } }
        observables = { twice = "2 * X" }
        noise = { twice = "exact" }
    """
    path = write_problem(tmp_path, text, counts="Hours,GFP spots,well\n1,4,B2\n")
    assert log_likelihood(path) == pytest.approx(np.log(BORN[2]), abs=1e-5)


def test_snapshots_from_a_stationary_start(tmp_path):
    text = (
        'initial = "stationary"\ndata = { file = "counts.csv", snapshots = true }\nparameters = { g = 0.5 }\n'
    )
    expected = stats.poisson.logpmf([4, 7, 13], 6).sum()
    assert log_likelihood(write_problem(tmp_path, text + NOISE)) == pytest.approx(expected, abs=1e-4)


def test_experiments_with_their_own_dose_start_and_trajectories(tmp_path):
    text = """
        [[experiments]]
        data = "a.csv"
        parameters = { dose = 2 }
        [[experiments]]
        name = "primed"
        data = { file = "b.csv" }
        initial = { X = { distribution = "poisson", mu = 5 } }
    """
    path = write_problem(tmp_path, NOISE + text, a="trajectory,time,X\n1,1,5\n2,1,8\n", b="time,X\n1,9\n")
    expected = stats.poisson.logpmf([5, 8, 9], [6, 6, 8]).sum()
    assert log_likelihood(path) == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_cells_that_are_not_told_apart_draw_a_warning(tmp_path):
    counts = "cell,time,X\na,1,2\nb,1,2\n"
    with pytest.warns(cme.CMEWarning, match="'trajectory'.*snapshots = true"):
        log_likelihood(write_problem(tmp_path, DATA + NOISE, counts=counts))
    confirmed = write_problem(
        tmp_path, 'data = { file = "counts.csv", snapshots = false }\n' + NOISE, counts=counts
    )
    assert log_likelihood(confirmed) == pytest.approx(np.log(BORN[2]), abs=1e-5)


def test_noise_may_be_inferred(tmp_path):
    text = """
        noise = { X = { model = "gaussian", sigma = "s" } }
        priors = { s = { distribution = "uniform", bounds = [0.5, 2.5] } }
    """
    problem = cme.Problem(write_problem(tmp_path, DATA + text, counts="time,X\n1,2\n"))
    assert problem.priors.log_prior({"s": 2.4}) == pytest.approx(np.log(1 / 2))
    expected = np.log(BORN @ stats.norm.pdf(2, COUNTS, 1.5))
    assert problem.estimator.log_likelihood(problem.data, {"s": 1.5}) == pytest.approx(expected, abs=1e-5)


def test_settings_reach_their_objects_and_arguments_replace_them(tmp_path):
    text = """
        sbml = { initial_counts = { X = 5 } }
        solver = { engine = "sparse", tol = 1e-8, sizes = { X = 40 } }
        fit = { method = "mcmc", workers = 2, options = { chains = 4 } }
    """
    problem = cme.Problem(write_problem(tmp_path, text + NOISE + PRIORS), solver={"tol": 1e-4})
    assert problem.network.initial_counts == {"X": 5}
    assert (problem.integrator.engine, problem.integrator.space.sizes) == ("sparse", {"X": 40})
    assert problem.integrator.settings.tol == 1e-4
    assert (problem.estimator.method, problem.fit_settings["workers"]) == ("mcmc", 2)


def test_every_keyword_of_the_library_is_a_key():
    def keywords(*functions):
        return {name for function in functions for name in list(inspect.signature(function).parameters)[1:]}

    assert SBML_KEYS.keys() == keywords(cme.ReactionNetwork.from_sbml)
    assert SOLVER_KEYS.keys() == keywords(cme.StateSpace, cme.TimeIntegrator) - {"initial"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 4", "version is 4"),
        ('dat = "counts.csv"', "unknown key 'dat'. Did you mean 'data'"),
        ("[prior]", "Did you mean 'priors'"),
        ("tol = 1e-8", r"belongs under \[solver\]"),
        ("[solver]\nengin = 'tt'", r"in \[solver\]: unknown key 'engin'. Did you mean 'engine'"),
        ("[solver]\ntol = 'small'", "'tol' must be a number, not 'small'"),
        ("[solver]\nengine = 'spars'", r"in \[solver\].*sparse"),
        ("[sbml]\nround_count = true", "Did you mean 'round_counts'"),
        ("[fit]\nworkers = true", "must be a whole number"),
        ("[parameters]\nK = 2", r"in \[parameters\].*Did you mean 'k'"),
        ("[noise]\nX = 'gausian'", r"in \[noise.X\].*Did you mean 'gaussian'"),
        ("[noise]\nX = { modle = 'exact' }", "Did you mean 'model'"),
        ("[noise]\nX = { model = 'gaussian', sigam = 1 }", "Did you mean 'sigma'"),
        ("[noise]\nX = { model = 'gaussian', sigma = -1 }", r"in \[noise.X\].*positive"),
        (NOISE + "initial = 'stationary'", "`initial` belongs at the top"),
        ("initial = 'steady'", '"stationary" or a table'),
        ("initial = { Y = 1 }", "'Y'"),
        ("[priors]\nk = { distribution = 'gama', a = 1 }", "Did you mean 'gamma'"),
        ("[priors]\nk = { distribution = 'gamma' }", r"in \[priors.k\].*'a' is missing"),
        ("[priors]\nk = { distribution = 'gamma', a = 1, scael = 1 }", "Did you mean 'scale'"),
        ("[priors]\nk = { distribution = 'uniform', bounds = [2, 1] }", r"`bounds` is \[lower, upper\]"),
        (NOISE + "[data]\nfile = 'counts.csv'\nsnapshot = true", "Did you mean 'snapshots'"),
        (NOISE + "[experiments]\ndata = 'counts.csv'", r"\[\[experiments\]\]"),
        (DATA + NOISE + "[[experiments]]\ndata = 'counts.csv'", "either `data` or"),
        ("data = 'count.csv'\n" + NOISE, "Did you mean 'counts.csv'"),
        (DATA + "[noise]\nY = 'exact'", "no species or observable 'Y'.*`rename`"),
        (DATA + "observables.Y = 'X'\nnoise.Y = 'exact'", "no column 'Y'.*data = { file = .*rename = "),
        (NOISE, "'data' is missing"),
        (DATA, r"table \[noise\]"),
        ("data = counts.csv", "not valid TOML.*line 2.*`data = counts.csv`"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(cme.CMEError, match=message):
        log_likelihood(write_problem(tmp_path, text))


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: f"# Zählung\n{text}".encode("cp1252"),
        lambda text: f"```toml\n{text}```\n".encode(),
        lambda text: text.replace(" =", "\u00a0=").replace('"exact"', "“exact”").encode(),
    ],
)
def test_a_problem_file_as_editors_save_it(tmp_path, resave):
    path = write_problem(tmp_path)
    path.write_bytes(resave(path.read_text()))
    assert log_likelihood(path) == pytest.approx(stats.poisson.logpmf([4, 3, 6], [3, 3, 6]).sum(), abs=1e-5)


@pytest.mark.parametrize("name", ["gene", "three_stage", "seiqr", "eyam"])
def test_the_shipped_problems_have_the_reference_priors(name):
    problem, reference = cme.Problem(MODELS / f"{name}.toml"), PROBLEMS[name]
    priors = cme.ParameterSpace(reference.priors, reference.bounds)
    points = priors.sample(5, seed=0)
    np.testing.assert_allclose(problem.priors.log_prior(points), priors.log_prior(points), atol=1e-7)
    assert problem.data["time"].tolist() == pytest.approx(reference.data()["time"].tolist())
