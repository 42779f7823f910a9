"""`python -m benchmarks.paper`: every experiment of the paper, beside the paper's figures."""

from __future__ import annotations

from functools import partial

from benchmarks import experiments
from benchmarks.baseline import PAPER
from benchmarks.harness import ROOT, Results, Run, command, markdown_table

PAGE = ROOT / "docs" / "paper.md"

_BASELINE_OBSERVATIONS = 4

_TITLES = {
    "step": "Convergence in the step",
    "basis": "Convergence in the size of the Chebyshev basis",
    "tolerance": "Convergence in the solver's tolerance",
    "seir_forward": "SEIR, forward to t = 8",
    "seir_smoothing": "SEIR, smoothing",
    "gene": "Posterior of the gene model",
    "three_stage": "Posterior of the three-stage gene model",
    "seiqr": "Posterior of the SEIQR model",
    "baseline_study": f"Gene model, first {_BASELINE_OBSERVATIONS} of 64 observations: the paper's algorithm",
    "joint_study": "Gene model, all 64 observations: our joint method",
    "paper_settings": "Whole problems by the paper's algorithm, at the paper's settings",
}
_CONVERGENCE = {  # the scheme, the numbers of unknowns in time, and the residuals
    "step/implicit_euler": ("implicit_euler", (9, 17, 33), (1e-5,)),
    "step/crank_nicolson": ("crank_nicolson", (9, 17, 33), (1e-7,)),
    "basis/chebyshev": ("chebyshev", (2, 3, 4, 5, 6, 8), (1e-10,)),
    "tolerance/chebyshev": ("chebyshev", (3, 8), (1e-2, 1e-4, 1e-6, 1e-8)),
}
_POSTERIORS = [  # with the paper's time and storage
    ("gene", "joint", "21 min on 10 cores", 9.2),
    ("gene", "mcmc", "1.5 days", ""),
    ("three_stage", "joint", "50 min on 10 cores", 12),
    ("three_stage", "mcmc", "2.5 days", ""),
    ("seiqr", "joint", "55 min on 10 cores", 30),
]
_BASELINE_STUDY = {
    **{f"residual_{residual:.0e}": {"residual": residual} for residual in (1e-3, 1e-4, 1e-5)},
    **{f"splines_{splines}": {"residual": 1e-4, "splines": splines} for splines in (16, 32)},
    "plain": {"residual": 1e-4, "quantized": False},
}
_JOINT_STUDY = {
    **{f"tol_{tol:.0e}": (tol, None) for tol in (1e-3, 1e-4, 1e-5, 1e-6)},
    **{f"splines_{splines}": (1e-6, splines) for splines in (16, 32, 64)},
}

RUNS = [
    *(Run(name, partial(experiments.convergence, *case)) for name, case in _CONVERGENCE.items()),
    Run("seir_forward/operator", experiments.seir_operator),
    Run("seir_forward/solution", experiments.seir_forward),
    Run("seir_smoothing/solution", experiments.seir_smoothing),
    *(Run(f"{case[0]}/{case[1]}", partial(experiments.posterior, *case)) for case in _POSTERIORS),
    *(
        Run(f"baseline_study/{name}", partial(experiments.study_baseline, _BASELINE_OBSERVATIONS, changes))
        for name, changes in _BASELINE_STUDY.items()
    ),
    *(
        Run(f"joint_study/{name}", partial(experiments.study_joint, *case))
        for name, case in _JOINT_STUDY.items()
    ),
    *(
        Run(f"paper_settings/{name}", partial(experiments.paper_settings, name), long=True, timeout=None)
        for name in PAPER
    ),
]


def report(results: Results) -> str:
    sections = []
    for group, title in _TITLES.items():
        runs = [run for run in RUNS if run.name.startswith(f"{group}/")]
        found = [results[run.name] for run in runs if run.name in results]
        parts = [
            f"### {title}",
            markdown_table(row for each in found for row in each.figures.get("rows", ())),
        ]
        parts += [f"**`{each.name}` failed:** {each.failure}" for each in found if each.failure]
        parts += [f"`{each.name}` warned: {warning}" for each in found for warning in each.warnings]
        if found and (
            missing := [f"`{run.name}`" for run in runs if run.name not in results and not run.long]
        ):
            parts.append(f"Not run: {', '.join(missing)}.")
        sections.append("\n\n".join(parts))
    return "\n\n".join(sections)


if __name__ == "__main__":
    command(obj="benchmarks.paper", prog_name="python -m benchmarks.paper")
