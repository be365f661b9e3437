# metafor's fit of each voxel. Reads a table (voxel, y, v, x, ours) and writes one row a voxel and model.
suppressMessages(library(metafor))
paths <- commandArgs(trailingOnly = TRUE)
rows <- list()
for (part in split(read.csv(paths[1]), ~voxel)) {
  unit <- sqrt(median(part$v))  # metafor's tolerances are absolute
  y <- part$y / unit
  v <- part$v / unit^2
  for (covariate in c(0, 1)) for (method in c("FE", "REML")) {
    x <- if (covariate) cbind(1, part$x) else matrix(1, nrow(part))
    fit <- function(...) suppressWarnings(rma(y, v, mods = x, intercept = FALSE, method = method,
                                              test = if (method == "FE") "z" else "t", ...))
    best <- tryCatch(fit(control = list(threshold = 1e-9, maxiter = 500)), error = function(e)
      fit(control = list(threshold = 1e-9, maxiter = 20000, stepadj = 0.25)))
    ours <- part[[paste0("tau2_", covariate)]][1] / unit^2
    gain <- if (method == "FE") 0 else as.numeric(logLik(fit(tau2 = ours)) - logLik(best))
    last <- ncol(x)
    rows[[length(rows) + 1]] <- data.frame(
      voxel = part$voxel[1], covariate, method, effect = best$beta[last] * unit, se = best$se[last] * unit,
      tau2 = best$tau2 * unit^2, i2 = best$I2 / 100, p = best$pval[last], gain)
  }
}
write.csv(do.call(rbind, rows), paths[2], row.names = FALSE)
