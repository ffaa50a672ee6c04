"""Sample the eight schools model with PyMC until it has converged, and print the report.

The data are the coaching effects in Rubin (1981), "Estimation in parallel randomized experiments".
"""

import pymc as pm

import chainstop

SCHOOLS = [
    "Choate",
    "Deerfield",
    "Phillips Andover",
    "Phillips Exeter",
    "Hotchkiss",
    "Lawrenceville",
    "St. Paul's",
    "Mt. Hermon",
]
EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
STANDARD_ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]


def eight_schools() -> pm.Model:
    """The non-centred form, which NUTS samples well."""
    with pm.Model(coords={"school": SCHOOLS}) as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        offset = pm.Normal("offset", dims="school")
        theta = pm.Deterministic("theta", mu + tau * offset, dims="school")
        pm.Normal("effect", theta, STANDARD_ERRORS, observed=EFFECTS, dims="school")
    return model


def main() -> None:
    stop = chainstop.Stop()
    with eight_schools():
        # draws is only the cap.
        idata = pm.sample(draws=20_000, chains=4, target_accept=0.95, random_seed=1, callback=stop)
    stop.attach(idata)  # the report is now saved along with the draws

    print()
    print(stop.report)
    print()
    print(stop.report.parameters.loc[["mu", "tau"], ["mean", "sd", "mcse_mean"]].round(2))


if __name__ == "__main__":
    main()
