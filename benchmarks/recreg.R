# Times Ghosh-Lin regression in mets: Rscript recreg.R data.csv
suppressMessages(library(mets))
d <- read.csv(commandArgs(TRUE)[1])
seconds <- Inf
for (run in 1:3) {
  start <- Sys.time()
  fit <- recreg(Event(start, stop, status) ~ treatment + covariate + x0 + x1 + x2 + cluster(subject), d,
                cause = 1, death.code = 2)
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
result <- list(seconds = seconds, coef = unname(fit$coef), se = unname(fit$se.coef))
cat(jsonlite::toJSON(result, digits = 12, auto_unbox = TRUE))
