// Every kind of shape and constraint, with known answers, and a way to fail.
data {
  real centre;
  int<lower=0> directions;
  real<lower=0, upper=1> risk; // of a fatal error, at each draw
}
transformed data {
  real shift = normal_rng(0, 1); // depends on the seed
}
parameters {
  matrix[2, 3] grid;
  real shifted;
  simplex[7] shares;
  sum_to_zero_vector[5] contrasts;
  cholesky_factor_corr[4] factor;
  column_stochastic_matrix[4, 2] columns;
  complex point;
  array[2] tuple(real, vector[2]) pairs;
  array[directions] unit_vector[3] heading;
}
model {
  for (i in 1 : 2) {
    for (j in 1 : 3) {
      grid[i, j] ~ normal(centre + 10 * i + j, 1);
    }
    pairs[i].1 ~ normal(i, 1);
    pairs[i].2 ~ normal([-10 * i, -20 * i]', 1);
  }
  shifted ~ normal(shift, 1);
  shares ~ dirichlet(rep_vector(5, 7));
  contrasts ~ normal(0, 100);
  factor ~ lkj_corr_cholesky(10);
  target += 4 * sum(log(columns));
  get_real(point) ~ normal(3, 1);
  get_imag(point) ~ normal(-3, 1);
}
generated quantities {
  real fixed = shift;
  if (bernoulli_rng(risk)) {
    fatal_error("the model gave up");
  }
}
