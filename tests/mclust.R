# The reference for tests/numerics/test_mixtures.py and benchmarks/clustering.py.
# Rscript mclust.R POINTS.csv MOST OUT.csv [fixed]
# Writes one row a model and count. With "fixed", the points' further columns give the starting partitions.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
input <- as.matrix(read.csv(arguments[1], header = FALSE))
points <- input[, 1:3]
models <- c("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "EEV", "VEV", "VVV")
result <- expand.grid(count = seq_len(as.integer(arguments[2])), model = models, stringsAsFactors = FALSE)
result$parameters <- mapply(function(model, count) nMclustParams(model, 3, count), result$model, result$count)

if (length(arguments) > 3) {
  result$log_likelihood <- mapply(
    function(model, count) me(data = points, modelName = model, z = unmap(input[, 3 + count]), warn = FALSE)$loglik,
    result$model, result$count
  )
} else {
  set.seed(0)
  time <- system.time(bic <- mclustBIC(points, G = unique(result$count), modelNames = models, verbose = FALSE))
  result$bic <- as.vector(bic[, models])
  result$seconds <- time[["elapsed"]]
}
write.csv(result, arguments[3], row.names = FALSE)
