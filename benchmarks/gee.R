# Times an exchangeable logistic fit in geepack: Rscript gee.R data.csv
library(geepack)
d <- read.csv(commandArgs(TRUE)[1])
seconds <- Inf
for (run in 1:3) {
  start <- Sys.time()
  fit <- geeglm(event ~ x0 + x1 + x2 + x3 + x4, binomial, d, id = id, corstr = "exchangeable")
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
result <- list(seconds = seconds, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
cat(jsonlite::toJSON(result, digits = 12, auto_unbox = TRUE))
