# Times one robust fit in R: Rscript andersen_gill.R data.csv coxph|phreg repeats
suppressMessages({library(survival); library(mets)})
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
terms <- paste(grep("^x", names(d), value = TRUE), collapse = " + ")
form <- as.formula(paste("Surv(start, stop, event) ~", terms, "+ cluster(id)"))
fit <- function() {
  model <- if (arguments[2] == "coxph") {
    coxph(form, d, ties = "breslow", timefix = FALSE)
  } else {
    phreg(form, d)
  }
  list(coef = unname(coef(model)), se = unname(sqrt(diag(vcov(model)))))
}
seconds <- Inf
for (run in seq_len(as.integer(arguments[3]))) {
  start <- Sys.time()
  result <- fit()
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(jsonlite::toJSON(c(result, seconds = seconds), digits = 12, auto_unbox = TRUE))
