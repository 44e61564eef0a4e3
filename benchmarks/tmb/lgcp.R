# Fit lgcp.cpp to counts.txt in the working folder, from the parameters given as arguments.
suppressMessages({library(TMB); library(Matrix)})
if (!file.exists(paste0("lgcp", .Platform$dynlib.ext))) compile("lgcp.cpp", flags = "-O2")
dyn.load(dynlib("lgcp"))

given <- as.numeric(commandArgs(trailingOnly = TRUE))
counts <- scan("counts.txt", quiet = TRUE)
n <- sqrt(length(counts))
path <- crossprod(diff(Diagonal(n)))
laplacian <- kronecker(path, Diagonal(n)) + kronecker(Diagonal(n), path)
waves <- 2 - 2 * cos(pi * (seq_len(n) - 1) / n)
triplets <- function(m) as(as(m, "generalMatrix"), "TsparseMatrix")
data <- list(
  counts = counts, laplacian = triplets(laplacian),
  squared = triplets(crossprod(laplacian)), eigenvalues = c(outer(waves, waves, "+")),
  width = 1 / n, sd_rate = given[4], range_rate = given[5]
)
start <- list(
  mean = given[1], log_variance = log(given[2]), log_range = log(given[3]), x = rep(given[1], n^2)
)

fit <- function() {
  model <- MakeADFun(data, start, random = "x", DLL = "lgcp", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
  list(model = model, report = sdreport(model))
}
seconds <- Inf
for (run in 1:2) seconds <- min(seconds, system.time(result <- fit())[["elapsed"]])
write(c(seconds, result$report$par.fixed), "fitted.txt", ncolumns = 1)

# The field's mode at the parameters of the long HMC run.
invisible(result$model$fn(c(5, log(3.2), log(0.045))))
write(result$model$env$last.par[-(1:3)], "mode.txt", ncolumns = 1)
