# Time R softImpute along a warm-started path, and write each solution's factors.
# Arguments: TRIPLES OUT LAMBDAS RANK_CAPS MAXIT THRESH, the two lists separated by commas.
# Prints the seconds that each lambda took.
suppressMessages(library(softImpute))
args <- commandArgs(trailingOnly = TRUE)
numbers <- function(text) as.numeric(strsplit(text, ",")[[1]])
column <- function(name, kind) {
  path <- file.path(args[1], name)
  readBin(path, kind, n = file.size(path) / 4, size = 4, endian = "little")
}
x <- Incomplete(column("rows", "integer") + 1L, column("cols", "integer") + 1L,
                column("values", "double"))
lambdas <- numbers(args[3])
caps <- numbers(args[4])

set.seed(1)
fit <- NULL
for (step in seq_along(lambdas)) {
  start <- proc.time()[["elapsed"]]
  fit <- suppressWarnings(softImpute(
    x, rank.max = caps[step], lambda = lambdas[step], type = "als",
    maxit = numbers(args[5]), thresh = numbers(args[6]), warm.start = fit
  ))
  seconds <- proc.time()[["elapsed"]] - start
  factors <- c(dim(x), length(fit$d), t(as.matrix(fit$u)) * fit$d, t(as.matrix(fit$v)))
  writeBin(as.numeric(factors), paste0(args[2], step - 1), endian = "little")
  cat(seconds, "\n")
  flush(stdout())
}
