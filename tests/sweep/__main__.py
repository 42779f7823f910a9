"""Fit random problems and hold each against quadrature.

    python -m tests.sweep --count 1000 --limit 20
    python -m tests.sweep --first 417 --count 1 --verbose
    PYTHONSAFEPATH=1 PYTHONPATH=/another/checkout:. python -m tests.sweep    # that checkout's package

Each fit runs in a forked process, which is ended at its limit of CPU time.
"""

import argparse
import json
import multiprocessing
import signal
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import stats

from tests.sweep.cases import Belief, draw_case
from tests.sweep.trial import case_and_answer, is_supported, judged

VERDICTS = ("right", "near", "warned", "silently wrong", "refused", "crashed", "timed out", "not supported")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    parser.add_argument("--limit", type=float, default=20, help="CPU seconds for each fit")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--log", help="a file to which each result is added as a line of JSON")
    parser.add_argument("--verbose", action="store_true", help="also print the fits that are right")
    options = parser.parse_args()

    warm_up(options.method)
    counts, passed_over, seconds = Counter(), Counter(), []
    for seed in options.seeds or range(options.first, options.first + options.count):
        case, answer = case_and_answer(seed)
        result = limited(case, answer, options.method, options.limit)
        counts[result["verdict"]] += 1
        passed_over.update(answer["passed_over"])
        seconds.append(result["seconds"])
        if options.verbose or result["verdict"] not in ("right", "not supported"):
            print(
                f"{seed}: {result['verdict']} in {seconds[-1]:.1f} s: {case}\n    {result['detail']}",
                flush=True,
            )
        if options.log:
            with open(options.log, "a") as log:
                print(json.dumps({"seed": seed, "case": str(case), **result}), file=log)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS))
    print(f"CPU seconds: median {np.median(seconds):.2f}, in all {sum(seconds):.0f}")
    print(f"Cases passed over for want of an answer: {dict(passed_over)}")


def warm_up(method):
    """Load the compiled kernels here, with an easy case of each kind, so that no fit is charged for them."""
    seen, rng = set(), np.random.default_rng(0)
    for _ in range(150):
        case = draw_case(rng)
        if (kind := (case.name, case.snapshots)) not in seen and is_supported(case) and not case.outlier:
            seen.add(kind)
            name = next(iter(case.family.ranges))
            prior = Belief("gamma", stats.gamma(50, scale=case.truth[name] / 50), ())
            easy = replace(case, start=case.truth, priors={name: prior})
            judged(easy, {"mean": 1, "std": 1, "log_evidence": 0}, method)


def limited(case, answer, method, limit):
    if not is_supported(case):
        return {"verdict": "not supported", "detail": "", "seconds": 0.0}

    def run():
        signal.setitimer(signal.ITIMER_PROF, limit)
        sender.send(judged(case, answer, method))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        verdict = "timed out" if process.exitcode == -signal.SIGPROF else "crashed"
        return {"verdict": verdict, "detail": f"exit code {process.exitcode}", "seconds": limit}
    finally:
        process.join()


if __name__ == "__main__":
    main()
