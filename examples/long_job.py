"""A job that can be killed at any moment, and that continues when it is run again.

It samples the eight schools model until the margin of error, in posterior sd, is the one given:

    python examples/long_job.py 0.08
"""

import sys

from eight_schools import eight_schools

import chainstop

if __name__ == "__main__":
    with eight_schools():
        idata = chainstop.sample(
            checkpoint="schools.ckpt",
            checkpoint_every=1,  # the default of 30 seconds suits a job of hours
            maxError=float(sys.argv[1]),
            chains=4,
            target_accept=0.95,
            nuts_sampler="pymc",
            random_seed=1,
        )
    idata.to_netcdf("schools.nc")
    report = chainstop.Report.from_idata(idata)
    print(report)
    sys.exit(0 if report.converged else 1)
