// A Matérn field on a lattice that decays in time, with the priors of epgraph.lgcp.fit.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_ARRAY(counts);  // nodes by steps
  DATA_SPARSE_MATRIX(identity);
  DATA_SPARSE_MATRIX(laplacian);
  DATA_SPARSE_MATRIX(squared);
  DATA_SCALAR(width);
  DATA_VECTOR(rates);  // of the priors on the sd, 1 / range and 1 / sqrt(timescale)
  PARAMETER(mean);
  PARAMETER(log_variance);
  PARAMETER(log_range);
  PARAMETER(log_timescale);
  PARAMETER_ARRAY(x);

  Type k = 8 * width * width * exp(-2 * log_range);
  Eigen::SparseMatrix<Type> Q = (k * k * identity + 2 * k * laplacian + squared) /
                                (4 * M_PI * k * exp(log_variance));
  Type field = -SEPARABLE(AR1(exp(-exp(-log_timescale))), GMRF(Q))(x);
  Type events = 0;
  for (int i = 0; i < x.size(); i++)
    events += counts(i) * (mean + x(i)) - width * width * exp(mean + x(i));
  Type priors = log_variance / 2 - rates(0) * exp(log_variance / 2) - log_range -
                rates(1) * exp(-log_range) - log_timescale / 2 - rates(2) * exp(-log_timescale / 2);
  return -(field + events + priors);
}
