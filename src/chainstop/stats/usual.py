"""The field's usual thresholds, which the criteria take and the views rank by."""

#: Vehtari et al. (2021).
USUAL_RHAT, USUAL_ESS = 1.01, 400
#: RadVel's least run length, in autocorrelation times.
USUAL_AFACTOR = 40
