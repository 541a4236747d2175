# Times coxph's robust score test on each simulated trial: Rscript score_tests.R data.csv
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
trials <- split(d, d$trial)
# The score test needs no fit, so coxph is spared its iterations.
test <- function(trial) c(coxph(Surv(start, stop, event) ~ treatment, trial, cluster = subject,
                                ties = "breslow", timefix = FALSE, iter.max = 0)$rscore)
seconds <- Inf
for (run in 1:3) {
  start <- Sys.time()
  statistics <- unname(sapply(trials, test))
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs") / length(trials))
}
cat(jsonlite::toJSON(list(seconds = seconds, statistics = statistics), digits = 12, auto_unbox = TRUE))
