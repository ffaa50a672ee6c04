"""`chainstop.sample`: ``pm.sample``, on the sampler that it would choose, until convergence."""
