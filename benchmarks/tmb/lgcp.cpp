// A lattice log-Gaussian Cox process, with the field and the priors of epgraph.lgcp.fit.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  DATA_SPARSE_MATRIX(laplacian);
  DATA_SPARSE_MATRIX(squared);
  DATA_VECTOR(eigenvalues);  // of the Laplacian: they spare TMB a second factorisation
  DATA_SCALAR(width);
  DATA_SCALAR(sd_rate);
  DATA_SCALAR(range_rate);
  PARAMETER(mean);
  PARAMETER(log_variance);
  PARAMETER(log_range);
  PARAMETER_VECTOR(x);

  Type k = 8 * width * width * exp(-2 * log_range);
  Type scale = 1 / (4 * M_PI * k * exp(log_variance));
  vector<Type> z = x - mean;
  Type form = k * k * (z * z).sum() + 2 * k * (z * (laplacian * z)).sum() +
              (z * (squared * z)).sum();
  Type log_det = Type(x.size()) * log(scale) + 2 * log(k + eigenvalues).sum();
  Type field = (log_det - scale * form) / 2;
  Type events = (counts * x - width * width * exp(x)).sum();
  Type priors = log_variance / 2 - sd_rate * exp(log_variance / 2) - log_range -
                range_rate * exp(-log_range);
  return -(field + events + priors);
}
