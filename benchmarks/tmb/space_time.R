# Fit space_time.cpp to counts.txt in the working folder, from the parameters given as arguments.
suppressMessages({library(TMB); library(Matrix)})
if (!file.exists(paste0("space_time", .Platform$dynlib.ext))) compile("space_time.cpp", flags = "-O2")
dyn.load(dynlib("space_time"))

given <- as.numeric(commandArgs(trailingOnly = TRUE))
if (!length(given)) quit()  # only compile
counts <- t(as.matrix(read.table("counts.txt")))
n <- sqrt(nrow(counts))
path <- crossprod(diff(Diagonal(n)))
laplacian <- kronecker(path, Diagonal(n)) + kronecker(Diagonal(n), path)
triplets <- function(m) as(as(m, "generalMatrix"), "TsparseMatrix")
data <- list(
  counts = counts, identity = triplets(Diagonal(n^2)), laplacian = triplets(laplacian),
  squared = triplets(crossprod(laplacian)), width = 1 / n, rates = given[5:7]
)
start <- list(
  mean = given[1], log_variance = log(given[2]), log_range = log(given[3]),
  log_timescale = log(given[4]), x = 0 * counts
)

seconds <- system.time({
  model <- MakeADFun(data, start, random = "x", DLL = "space_time", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model)
})[["elapsed"]]
write(c(seconds, report$par.fixed, sqrt(diag(report$cov.fixed))), "fitted.txt", ncolumns = 1)
